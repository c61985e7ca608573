"""Limiting BLAS to one thread, whether its library keeps that limit for the process or for each thread."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np


class BlasLimit:
    """One BLAS thread while anyone needs it.

    OpenBLAS on its own threads has one limit for the process, so its users are counted. MKL and builds on
    OpenMP have one for each thread, which every user sets and restores.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._per_process: list[Any] = []
        self._per_thread: list[Any] = []
        self._process_counts: list[int] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._controller is None:
                self._find_libraries()
                # Once it has freed an array this large, glibc keeps smaller ones for reuse. Otherwise each
                # temporary array of a few megabytes faults in fresh pages, which costs more than its arithmetic.
                np.empty(30 * 2**20, np.uint8)
            thread_counts = self._swap(self._per_thread)
            if self._users == 0:
                self._process_counts = self._swap(self._per_process)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._swap(self._per_process, self._process_counts)
                self._swap(self._per_thread, thread_counts)

    def _find_libraries(self) -> None:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
        from threadpoolctl import ThreadpoolController

        self._controller = ThreadpoolController()
        libraries = self._controller.select(user_api="blas").lib_controllers
        if any(getattr(library, "threading_layer", None) == "openmp" for library in libraries):
            # Such an OpenBLAS follows OpenMP's limit, which an older threadpoolctl does not report as its own.
            libraries = [*self._controller.select(user_api="openmp").lib_controllers, *libraries]
        # Whether a limit is per process or per thread depends on the build and on threadpoolctl's version.
        # So set it here, and see whether another thread has it too.
        counts = self._swap(libraries)
        try:
            with ThreadPoolExecutor(1) as other_thread:
                seen = other_thread.submit(_thread_counts, libraries).result()
        except RuntimeError:
            # No thread can be started, so there is none whose limit could differ.
            seen = [1] * len(libraries)
        finally:
            self._swap(libraries, counts)
        self._per_process = [library for library, count in zip(libraries, seen) if count == 1]
        self._per_thread = [library for library, count in zip(libraries, seen) if count != 1]

    def _swap(self, libraries: list[Any], counts: list[int] | None = None) -> list[int]:
        """Set the libraries' thread counts, by default to one, and return those that they had."""
        if not libraries:
            return []
        before = _thread_counts(libraries)
        # Once a thread has set OpenBLAS's limit, threadpoolctl ignores other threads until that one leaves
        # a `with` statement of its own. So make the change inside one that limits nothing.
        with self._controller.select(user_api=[]).limit():
            for library, count in zip(libraries, counts or [1] * len(libraries)):
                library.set_num_threads(count)
        return before


def _thread_counts(libraries: list[Any]) -> list[int]:
    return [library.get_num_threads() or 1 for library in libraries]


single_threaded_blas = BlasLimit()
