"""Mapping a function over items as Dask tasks, and computing or sharing values on the active scheduler."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing
from typing import Any, Generic, TypeVar

from ..errors import XlgmWarning, warn
from .blas_threads import single_threaded_blas
from .progress import progress_bar
from .scheduler import (
    Stage,
    active_client,
    active_get,
    as_task,
    is_nested,
    on_cluster_worker,
    run_stages,
    send,
    worker_count,
)

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

# An item that takes less is mostly interpreter time, so threads would only compete for the GIL.
_LEAST_THREADED_SECONDS = 2e-3
_CANCEL_WAIT_SECONDS = 3.0
_LARGE_BYTES = 2**21


def compute(*collections: Any) -> tuple[Any, ...]:
    """``dask.compute`` on the active scheduler, or inline when called from a task."""
    import dask

    with active_get() as get:
        return dask.compute(*collections, scheduler=get)


class _Opaque:
    """Hides a value from Dask, which would otherwise search it for tasks and hash it."""

    def __init__(self, content: Any) -> None:
        self.content = content


def share(value: Any) -> Any:
    """One node of a lazy graph that holds ``value``, for every task to `unwrap`.

    With a cluster at hand a large value goes there at once, and the graph holds only its future.
    """
    import dask

    node = _Opaque(value)
    if active_client() is not None and _is_large(node):
        node = send(node)
    return dask.delayed(node, name=f"xlgm-shared-{uuid.uuid4().hex}", traverse=False)


def _is_large(value: Any) -> bool:
    import cloudpickle

    buffers: list[Any] = []
    size = len(cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append))
    return size + sum(buffer.raw().nbytes for buffer in buffers) > _LARGE_BYTES


def unwrap(shared: Any) -> Any:
    """The value that `share` sent."""
    return shared.content


def warn_from_task(message: str) -> None:
    """Warn the user, who on a cluster is in another process."""
    if not on_cluster_worker():
        return warn(message)
    from distributed import worker

    return worker.warn(message, XlgmWarning)


class _Cancellation:
    """Tells the tasks of one `Workers.map`, and the maps nested in them, that nobody waits for them any more."""

    def __init__(self) -> None:
        self.cancelled = False
        # One entry for each running task: threads can change a list safely, unlike a counter.
        self.running: list[None] = []

    def cancel(self) -> None:
        """Threads cannot be interrupted, so each stops at its next item, which this waits a little for."""
        self.cancelled = True
        deadline = time.monotonic() + _CANCEL_WAIT_SECONDS
        while self.running and time.monotonic() < deadline:
            time.sleep(0.005)


class _RunningMap(threading.local):
    cancellation: _Cancellation | None = None


_this_thread = _RunningMap()


def _run_batch(function: _Opaque, shared: _Opaque, items: _Opaque, cancellation: _Cancellation) -> list[Any]:
    outer, _this_thread.cancellation = _this_thread.cancellation, cancellation
    cancellation.running.append(None)
    try:
        with as_task():
            results = []
            for item in items.content:
                if cancellation.cancelled:
                    raise CancelledError
                results.append(function.content(shared.content, item))
            return results
    finally:
        cancellation.running.pop()
        _this_thread.cancellation = outer


class Workers(Generic[Shared]):
    """Maps functions over items as Dask tasks, with one large ``shared`` argument sent once.

    ``seconds`` is a rough cost of one item. It decides only how items are batched, never a result.
    """

    def __init__(
        self, shared: Shared, *, seconds: float = 1.0, label: str = "", progress: bool | None = False
    ) -> None:
        self.shared = shared
        self._seconds = seconds
        self._label = label
        self._progress = progress
        self._stack = ExitStack()
        self._client: Any = None
        self._sent: Any = None

    def __enter__(self) -> Workers[Shared]:
        self._stack.enter_context(single_threaded_blas())
        self._advance = self._stack.enter_context(progress_bar(self._label, self._progress))
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def map(
        self, function: Callable[[Shared, Item], Result], items: Sequence[Item], repeats: int = 1
    ) -> list[Result]:
        """``[function(shared, item) for item in items]``, where each item costs ``repeats`` times the usual."""
        if len(items) == 0:
            return []
        task, cancellation = _Opaque(function), _this_thread.cancellation or _Cancellation()
        if is_nested():
            return _run_batch(task, _Opaque(self.shared), _Opaque(items), cancellation)
        if (client := active_client()) is None or client is not self._client:
            self._client, self._sent = client, send(_Opaque(self.shared))
        name, size = f"xlgm-{uuid.uuid4().hex}", self._batch_size(len(items), repeats)
        if len(items) > size:
            task = send(task)
        stage = Stage({}, carries_data=True)
        for start in range(0, len(items), size):
            batch = items[start : start + size]
            stage.tasks[name, start] = (_run_batch, task, self._sent, _Opaque(batch), cancellation)
            stage.wanted[name, start] = len(batch)
        inline = len(items) <= size or self._seconds < _LEAST_THREADED_SECONDS
        try:
            with closing(run_stages([stage], self._advance, inline)) as stream:
                results = dict(stream)
        except BaseException:
            cancellation.cancel()
            raise
        return [result for key in stage.tasks for result in results[key]]

    def _batch_size(self, count: int, repeats: int) -> int:
        """Items for one task: enough to outweigh its overhead, and few enough to occupy every worker."""
        seconds = max(self._seconds * repeats, 1e-6)
        if self._seconds < _LEAST_THREADED_SECONDS and self._client is None:
            return max(1, int(0.5 / seconds))
        return max(1, min(-(-count // worker_count()), int(0.05 / seconds)))


def map_tasks(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
    *,
    seconds: float = 1.0,
    label: str = "",
    progress: bool | None = False,
) -> list[Result]:
    """One call of `Workers.map`."""
    with Workers(shared, seconds=seconds, label=label, progress=progress) as workers:
        return workers.map(function, items)
