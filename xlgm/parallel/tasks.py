"""What the rest of xlgm knows of schedulers, BLAS threads, memory and progress bars."""

from __future__ import annotations

import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any, Generic, TypeVar

import numpy as np

from ..errors import TooLargeError, XlgmWarning, warn
from .blas_threads import BlasLimit
from .job_limits import cgroup_limits, slurm_limits
from .process_pool import shared_pool

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this many seconds an item is mostly interpreter time, and threads only fight over the GIL.
_THREAD_WORTHY_SECONDS = 2e-3
_PROGRESS_DELAY_SECONDS = 2.0
_PATIENCE_SECONDS = 3.0
_LARGE_BYTES = 2**21

_inside_task = threading.local()


single_threaded_blas = BlasLimit()


def _reserve_heap() -> np.ndarray | None:
    """Leave a hole in the heap for temporary arrays, which lasts as long as the returned array.

    Dask's worker processes tell glibc to hand freed memory straight back, so each temporary would fault
    in fresh pages. Blocks below glibc's mmap threshold come from the heap, and the last stops it shrinking.
    """
    if "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        return None
    return [np.empty(120_000, np.uint8) for _ in range(450)][-1]


@contextmanager
def as_task() -> Iterator[None]:
    """Run the body of a Dask task: one BLAS thread, and nested work in line, so that it cannot deadlock."""
    outer = getattr(_inside_task, "active", False)
    _inside_task.active, _reserved = True, None if outer else _reserve_heap()
    try:
        with single_threaded_blas():
            yield
    finally:
        _inside_task.active = outer


def is_nested() -> bool:
    """Whether this thread is already running a task, ours or the user's."""
    if getattr(_inside_task, "active", False):
        return True
    if "distributed" in sys.modules:
        from distributed.worker import thread_state

        return hasattr(thread_state, "key")
    return False


def active_client() -> Any:
    """The ``distributed`` client that Dask would use now, or None."""
    if "distributed" not in sys.modules or is_nested():
        return None
    from dask.base import get_scheduler
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def compute(*collections: Any) -> tuple[Any, ...]:
    """``dask.compute`` on the active scheduler, or in line when called from a task."""
    import dask

    if is_nested():
        return dask.compute(*collections, scheduler="synchronous")
    with _pool_options() as options:
        return dask.compute(*collections, **options)


def _on_processes() -> bool:
    import dask.multiprocessing
    from dask.base import get_scheduler

    return get_scheduler() is dask.multiprocessing.get


@contextmanager
def _pool_options() -> Iterator[dict[str, Any]]:
    """The scheduler's arguments that make it reuse worker processes, unless the user has given it a pool."""
    import dask

    if not _on_processes() or dask.config.get("pool", None) is not None:
        yield {}
        return
    with shared_pool(worker_count()) as pool, ExitStack() as stack:
        if dask.config.get("multiprocessing.initializer", None) is not None:
            # The pool runs the initializer, and Dask would warn that it is ignored.
            stack.enter_context(dask.config.set({"multiprocessing.initializer": None}))
        yield {"pool": pool}


def worker_count() -> int:
    """How many tasks the active scheduler runs at once."""
    import dask
    from dask.system import CPU_COUNT

    if is_nested():
        return 1
    if (client := active_client()) is not None:
        return max(1, sum(client.nthreads().values()))
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


class _Parcel:
    """Hides a value from Dask, which would otherwise search it for tasks and hash it."""

    def __init__(self, content: Any) -> None:
        self.content = content


def share(value: Any) -> Any:
    """One node of a lazy graph that holds ``value``, for every task to `unwrap`.

    With a cluster at hand a large value goes there at once, and the graph holds only its future.
    """
    import dask

    parcel: Any = _Parcel(value)
    if (client := active_client()) is not None and _is_large(parcel):
        parcel = _submit(client, _identity, parcel)
    return dask.delayed(parcel, name=f"xlgm-shared-{uuid.uuid4().hex}", traverse=False)


def _is_large(value: Any) -> bool:
    import cloudpickle

    buffers: list[Any] = []
    size = len(cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append))
    return size + sum(each.raw().nbytes for each in buffers) > _LARGE_BYTES


def unwrap(parcel: Any) -> Any:
    """The value that `share` sent."""
    return parcel.content


class _Round:
    """Lets the tasks of one `Workers.map` know that nobody waits for them any more."""

    def __init__(self) -> None:
        self.abandoned = False
        self.running: list[None] = []

    def abandon(self) -> None:
        """Threads cannot be interrupted, so each stops at its next item, which this waits a little for."""
        self.abandoned, deadline = True, time.monotonic() + _PATIENCE_SECONDS
        while self.running and time.monotonic() < deadline:
            time.sleep(0.005)


def _run_batch(function: _Parcel, shared: _Parcel, items: _Parcel, round_: _Round | None = None) -> list[Any]:
    outer = getattr(_inside_task, "round", None)
    _inside_task.round = round_ = round_ or outer or _Round()
    round_.running.append(None)
    try:
        with as_task():
            results = []
            for item in items.content:
                if round_.abandoned:
                    raise CancelledError
                results.append(function.content(shared.content, item))
            return results
    finally:
        round_.running.pop()
        _inside_task.round = outer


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
        self._sent: Any = None

    def __enter__(self) -> Workers[Shared]:
        self._stack.enter_context(single_threaded_blas())
        self._advance = self._stack.enter_context(progress_bar(self._label, self._progress))
        self._client = active_client()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def map(
        self, function: Callable[[Shared, Item], Result], items: Sequence[Item], repeats: int = 1
    ) -> list[Result]:
        """``[function(shared, item) for item in items]``, where each item costs ``repeats`` times the usual."""
        if len(items) == 0:
            return []
        self._advance(0, len(items))
        if is_nested():
            return _run_batch(_Parcel(function), _Parcel(self.shared), _Parcel(items))
        run = self._on_cluster if self._client is not None else self._on_local_scheduler
        return [result for batch in run(_Parcel(function), self._batches(items, repeats)) for result in batch]

    def _batches(self, items: Sequence[Item], repeats: int) -> list[_Parcel]:
        workers, seconds = worker_count(), max(self._seconds * repeats, 1e-6)
        if self._seconds < _THREAD_WORTHY_SECONDS and self._client is None:
            size = max(1, int(0.5 / seconds))
        else:
            size = max(1, min(-(-len(items) // workers), int(0.05 / seconds)))
        return [_Parcel(items[start : start + size]) for start in range(0, len(items), size)]

    def _on_local_scheduler(self, function: _Parcel, batches: list[_Parcel]) -> Sequence[list[Any]]:
        import dask.local
        import dask.threaded
        from dask.base import get_scheduler
        from dask.callbacks import Callback

        name, round_ = f"xlgm-{uuid.uuid4().hex}", _Round()
        keys = [(name, index) for index in range(len(batches))]
        graph: dict[Any, Any] = {
            key: (_run_batch, function, _Parcel(self.shared), batch, round_)
            for key, batch in zip(keys, batches)
        }
        get = get_scheduler() or dask.threaded.get
        too_little = len(batches) == 1 or self._seconds < _THREAD_WORTHY_SECONDS
        if too_little and (get is dask.threaded.get or _on_processes()):
            get = dask.local.get_sync

        def count(key: Any, result: Any, *state: Any) -> None:
            if key in graph:
                self._advance(len(result), 0)

        # Passed, not registered: Dask's registry of callbacks is shared by all threads.
        callbacks = [*Callback.active, (None, None, None, count, None)]
        try:
            if get is dask.local.get_sync or not _on_processes():
                return get(graph, keys, callbacks=callbacks)
            with _pool_options() as options:
                # By default Dask would send six batches at a time to one process.
                return get(graph, keys, callbacks=callbacks, chunksize=1, **options)
        except BaseException:
            round_.abandon()
            raise

    def _on_cluster(self, function: _Parcel, batches: list[_Parcel]) -> Sequence[list[Any]]:
        from distributed import as_completed

        if self._sent is None:
            self._sent = _submit(self._client, _identity, _Parcel(self.shared))
        sent = _submit(self._client, _identity, function) if len(batches) > 1 else function
        futures = [_submit(self._client, _run_batch, sent, self._sent, batch) for batch in batches]
        try:
            for _, result in as_completed(futures, with_results=True, loop=self._client.loop):
                self._advance(len(result), 0)
            return self._client.gather(futures)
        except BaseException:
            self._client.cancel(futures)
            raise


def _submit(client: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """A task that may carry much data, each piece of which is sent only this once.

    Dask's warning about large graphs advises scattering. But scattered data dies with its worker, whereas
    the scheduler can run a task again.
    """
    import dask

    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        return client.submit(function, *arguments, pure=False)


def warn_from_task(message: str) -> None:
    """Warn the user, who on a cluster is in another process."""
    if "distributed" in sys.modules:
        from distributed import worker

        if hasattr(worker.thread_state, "key"):
            return worker.warn(message, XlgmWarning)
    return warn(message)


def _identity(value: Any) -> Any:
    return value


def map_tasks(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
    *,
    seconds: float = 1.0,
    label: str = "",
    progress: bool | None = False,
) -> list[Result]:
    """One round of `Workers.map`."""
    with Workers(shared, seconds=seconds, label=label, progress=progress) as workers:
        return workers.map(function, items)


@contextmanager
def progress_bar(label: str, progress: bool | None) -> Iterator[Callable[[int, int], None]]:
    """Yields ``advance(done, added)``. With ``progress=None`` only long, interactive work shows a bar."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if is_nested() or not (interactive if progress is None else progress):
        yield lambda done, added: None
        return
    from tqdm import tqdm

    delay = 0.0 if progress else _PROGRESS_DELAY_SECONDS
    with tqdm(desc=label, total=0, delay=delay, leave=False) as bar:

        def advance(done: int, added: int) -> None:
            bar.total += added
            bar.update(done)

        yield advance


def memory_limit() -> int:
    """The bytes that this process may use: the least of the machine's, its cgroups', Slurm's and ``ulimit -v``."""
    import psutil

    limits = [psutil.virtual_memory().total, *cgroup_limits(), *slurm_limits()]
    if sys.platform != "win32":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(cap)
    return min(limits)


def require_memory(needed: float, job: str, way_out: str) -> None:
    """Refuse at once a job whose estimate of ``needed`` bytes is past the limit."""
    if needed > 2**27 and needed > (limit := memory_limit()):
        raise TooLargeError(
            f"{job} needs about {needed / 2**30:,.1f} GB of memory, "
            f"and {limit / 2**30:,.1f} GB is available. {way_out}"
        )
