"""The one place that hands a task graph to whichever Dask scheduler is active."""

from __future__ import annotations

import os
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .blas_threads import single_threaded_blas
from .process_pool import shared_pool

#: ``advance(done, added)`` reports units of work that have finished, and units that join the total.
Advance = Callable[[int, int], None]


class _ThreadState(threading.local):
    in_task = False


_this_thread = _ThreadState()


def _reserve_heap() -> np.ndarray | None:
    """Leave free space in the heap for temporary arrays, which lasts as long as the returned array.

    Dask's worker processes tell glibc to hand freed memory straight back, so each temporary would fault in
    fresh pages. Arrays below glibc's mmap threshold come from the heap, and the last one stops it shrinking.
    """
    if "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        return None
    return [np.empty(120_000, np.uint8) for _ in range(450)][-1]


@contextmanager
def as_task() -> Iterator[None]:
    """Run the body of a Dask task: one BLAS thread, and nested work inline, so that it cannot deadlock."""
    was_in_task = _this_thread.in_task
    _reserved = None if was_in_task else _reserve_heap()
    _this_thread.in_task = True
    try:
        with single_threaded_blas():
            yield
    finally:
        _this_thread.in_task = was_in_task


def on_cluster_worker() -> bool:
    """Whether this thread is running a task for a ``distributed`` worker."""
    if "distributed" not in sys.modules:
        return False
    from distributed.worker import thread_state

    return hasattr(thread_state, "key")


def is_nested() -> bool:
    """Whether this thread is already running a task, ours or the user's."""
    return _this_thread.in_task or on_cluster_worker()


def active_client() -> Any:
    """The ``distributed`` client that Dask would use now, or None."""
    if "distributed" not in sys.modules or is_nested():
        return None
    from dask.base import get_scheduler
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def worker_count() -> int:
    """How many tasks the active scheduler runs at once."""
    import dask.system

    if is_nested():
        return 1
    if (client := active_client()) is not None:
        return max(1, sum(client.nthreads().values()))
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


@contextmanager
def active_get(inline: bool = False) -> Iterator[Callable[..., Any]]:
    """The active scheduler's ``get``. With ``inline``, this thread stands in for Dask's threads or processes."""
    import dask.multiprocessing
    import dask.threaded

    get = dask.get if is_nested() else dask.base.get_scheduler() or dask.threaded.get
    if inline and get in (dask.threaded.get, dask.multiprocessing.get):
        yield dask.get
    elif get is dask.multiprocessing.get and dask.config.get("pool", None) is None:
        with shared_pool(worker_count()) as pool:
            yield partial(get, pool=pool)
    else:
        yield get


@dataclass
class Stage:
    """Tasks that go to the scheduler together."""

    #: The keys whose results are yielded, and the units of progress that each is worth.
    wanted: dict[Any, int]
    tasks: dict[Any, Any] = field(default_factory=dict)
    #: The keys of earlier stages whose results this one reads or yields.
    borrowed: set[Any] = field(default_factory=set)
    #: Whether the tasks are meant to carry much data, so that Dask need not warn of it.
    carries_data: bool = False


def run_stages(
    stages: Sequence[Stage], advance: Advance, inline: bool = False
) -> Generator[tuple[Any, Any], None, None]:
    """Yields (key, result) stage by stage, and holds a result only until the last stage that borrows it.

    A result is held as a graph node that stands for it: a future on a cluster, and otherwise a literal.
    """
    client = active_client()
    uncounted = {key: units for stage in stages for key, units in stage.wanted.items()}
    last_borrower = {key: index for index, stage in enumerate(stages) for key in stage.borrowed}
    advance(0, sum(uncounted.values()))

    def count(key: Any, *state: Any) -> None:
        if key in uncounted:
            advance(uncounted.pop(key), 0)

    nodes: dict[Any, Any] = {}
    unread: deque[dict[Any, Any]] = deque()
    try:
        for index, stage in enumerate(stages):
            graph = stage.tasks | {key: nodes[key] for key in stage.borrowed}
            if keys := [key for key in stage.tasks if key in stage.wanted or key in last_borrower]:
                if client is None:
                    nodes.update(zip(keys, _run_locally(graph, keys, count, inline)))
                else:
                    nodes.update(zip(keys, _submit(client, graph, keys, stage.carries_data)))
            unread.append({key: nodes[key] for key in stage.wanted})
            nodes = {key: node for key, node in nodes.items() if last_borrower.get(key, 0) > index}
            # A cluster is kept one stage ahead, so that its workers need not wait for the consumer.
            ahead = 0 if client is None or stage is stages[-1] else 1
            while len(unread) > ahead:
                for key, result in _results(client, unread[0]):
                    count(key)
                    yield key, result
                unread.popleft()
    finally:
        # Released and not cancelled, since the caller may hold futures of the same tasks.
        for futures in () if client is None else (nodes, *unread):
            for future in futures.values():
                future.release()


def _run_locally(
    graph: dict[Any, Any], keys: list[Any], count: Callable[..., None], inline: bool
) -> list[Any]:
    from dask.callbacks import Callback
    from dask.core import literal

    # Passed, not registered: Dask's registry of callbacks is shared by all threads.
    callbacks = [*Callback.active, (None, None, None, count, None)]
    with active_get(inline) as get:
        # By default Dask would send six tasks at a time to one process.
        return [(literal(result),) for result in get(graph, keys, callbacks=callbacks, chunksize=1)]


def _submit(client: Any, graph: dict[Any, Any], keys: list[Any], carries_data: bool) -> list[Any]:
    import dask

    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"} if carries_data else {}):
        return client.get(graph, keys, sync=False)


def _results(client: Any, nodes: dict[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """The results that the nodes stand for, as they become ready."""
    if client is None:
        yield from ((key, nodes.pop(key)[0].data) for key in list(nodes))
        return
    from distributed import as_completed

    for futures in as_completed(list(nodes.values()), loop=client.loop).batches():
        yield from zip([future.key for future in futures], client.gather(futures))


def send(value: Any) -> Any:
    """What tasks take in place of ``value``: on a cluster its future, so that it travels once, or else itself.

    Dask advises scattering. But scattered data dies with its worker, whereas a task can be run again.
    """
    from dask.core import literal

    if (client := active_client()) is None:
        return value
    key = f"xlgm-sent-{uuid.uuid4().hex}"
    return _submit(client, {key: (literal(value),)}, [key], carries_data=True)[0]
