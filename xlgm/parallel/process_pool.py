"""One pool of worker processes for Dask's ``"processes"`` scheduler, which would start one for every call."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

# Long enough to span a fit's batches of tasks and the maps that follow it.
_IDLE_SECONDS = 30.0


def _start_worker(initializer: Callable[[], None] | None) -> None:
    # Ctrl-C reaches every process of the terminal, and would break an idle pool.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if initializer is not None:
        initializer()


class SharedPool:
    """Started at its first use, and shut down once it has been idle for a while."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pool: ProcessPoolExecutor | None = None
        self._settings: tuple[Any, ...] = ()
        self._users = 0
        self._timer: threading.Timer | None = None

    @contextmanager
    def __call__(self, workers: int) -> Iterator[ProcessPoolExecutor]:
        import dask
        from dask.multiprocessing import get_context

        context, initializer = get_context(), dask.config.get("multiprocessing.initializer", None)
        settings = (os.getpid(), os.getcwd(), workers, context, initializer)
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
            if self._pool is None or (settings != self._settings and self._users == 0):
                self._discard()
                # As in Dask's own pool, so that all workers hash text alike.
                if os.environ.get("PYTHONHASHSEED", "0") == "0":
                    os.environ["PYTHONHASHSEED"] = "6640"
                self._pool = ProcessPoolExecutor(workers, context, _start_worker, (initializer,))
                self._settings = settings
            pool, self._users = self._pool, self._users + 1
        try:
            # The pool runs the initializer, and Dask would warn that it is ignored.
            with dask.config.set({} if initializer is None else {"multiprocessing.initializer": None}):
                yield pool
        except BrokenExecutor:
            with self._lock:
                if self._pool is pool:
                    self._discard()
            raise
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._timer = threading.Timer(_IDLE_SECONDS, self.close_if_idle)
                    self._timer.daemon = True
                    self._timer.start()

    def close_if_idle(self) -> None:
        with self._lock:
            if self._users == 0:
                self._discard()

    def _discard(self) -> None:
        # After a fork, the pool belongs to the parent.
        if self._pool is not None and self._settings[0] == os.getpid():
            self._pool.shutdown(wait=False, cancel_futures=True)
        self._pool = None


shared_pool = SharedPool()
