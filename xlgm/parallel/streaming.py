"""Bringing the blocks of lazy arrays to this process, a batch at a time.

Computing blocks one by one would repeat the tasks that they share, and computing all at once would let
finished blocks pile up ahead of a slow consumer. So each task goes to the first batch that needs it, and
its result is held until the last such batch is done.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from . import tasks

_BATCH_BYTES = 2**26
Advance = Callable[[int, int], None]


@dataclass
class _TaskBatch:
    """Blocks to deliver, the tasks first needed for them, and what passes between batches."""

    blocks: list[Any]
    tasks: dict[Any, Any] = field(default_factory=dict)
    borrowed: set[Any] = field(default_factory=set)
    lent: set[Any] = field(default_factory=set)
    released: list[Any] = field(default_factory=list)

    @property
    def outputs(self) -> list[Any]:
        return [key for key in dict.fromkeys([*self.blocks, *self.lent]) if key in self.tasks]


class _Held:
    """A task that returns a known result, which Dask would otherwise search for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def stream_blocks(
    arrays: Sequence[Any], sizes: Mapping[Any, int], advance: Advance
) -> Generator[tuple[Any, Any], None, None]:
    """Yields (key, block) for the blocks of Dask ``arrays``, with no task run twice.

    ``sizes`` gives each block's bytes by its key, in an order that keeps related blocks together.
    """
    from dask.highlevelgraph import HighLevelGraph

    # Not optimised: fusing each array's tasks would copy those that the arrays share.
    graph = dict(HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays)))
    batches = _plan(graph, _group(sizes, least=2 * tasks.worker_count() * len(arrays)))
    advance(0, len(sizes))
    client = tasks.active_client()
    yield from (
        _on_local_scheduler(batches, advance) if client is None else _on_cluster(client, batches, advance)
    )


def _group(sizes: Mapping[Any, int], least: int) -> list[_TaskBatch]:
    batches, total = [_TaskBatch([])], 0
    for key, size in sizes.items():
        if total >= _BATCH_BYTES and len(batches[-1].blocks) >= least:
            batches.append(_TaskBatch([]))
            total = 0
        batches[-1].blocks.append(key)
        total += size
    return batches


def _plan(graph: dict[Any, Any], batches: list[_TaskBatch]) -> list[_TaskBatch]:
    from dask.core import get_dependencies

    first: dict[Any, _TaskBatch] = {}
    last: dict[Any, _TaskBatch] = {}
    for batch in batches:
        waiting = list(batch.blocks)
        while waiting:
            key = waiting.pop()
            if key not in first:
                first[key], batch.tasks[key] = batch, graph[key]
                waiting.extend(get_dependencies(graph, key))
            elif first[key] is not batch:
                batch.borrowed.add(key)
                first[key].lent.add(key)
                last[key] = batch
    for key, batch in last.items():
        batch.released.append(key)
    return batches


def _on_local_scheduler(batches: list[_TaskBatch], advance: Advance) -> Iterator[tuple[Any, Any]]:
    import dask.local
    import dask.threaded
    from dask.base import get_scheduler
    from dask.callbacks import Callback

    get = dask.local.get_sync if tasks.is_nested() else get_scheduler() or dask.threaded.get
    uncounted = {key for batch in batches for key in batch.blocks}

    def count(key: Any, *state: Any) -> None:
        if key in uncounted:
            uncounted.remove(key)
            advance(1, 0)

    held: dict[Any, Any] = {}
    for batch in batches:
        graph = batch.tasks | {key: (_Held(held[key]),) for key in batch.borrowed}
        callbacks = [*Callback.active, (None, None, None, count, None)]
        held.update(zip(batch.outputs, get(graph, batch.outputs, callbacks=callbacks)))
        for key in batch.blocks:
            count(key)
            yield key, held[key] if key in batch.lent or key in batch.borrowed else held.pop(key)
        for key in batch.released:
            del held[key]


def _on_cluster(client: Any, batches: list[_TaskBatch], advance: Advance) -> Iterator[tuple[Any, Any]]:
    from distributed import as_completed

    held: dict[Any, Any] = {}
    running: deque[dict[Any, Any]] = deque()

    def submit(batch: _TaskBatch) -> None:
        graph = batch.tasks | {key: held[key] for key in batch.borrowed}
        if outputs := batch.outputs:
            held.update(zip(outputs, client.get(graph, outputs, sync=False)))
        kept = batch.lent | batch.borrowed
        running.append({key: held[key] if key in kept else held.pop(key) for key in batch.blocks})
        for key in batch.released:
            del held[key]

    try:
        submit(batches[0])
        for following in [*batches[1:], None]:
            # One batch ahead, so that the workers need not wait for the consumer.
            if following is not None:
                submit(following)
            for future in as_completed(list(running[0].values()), loop=client.loop):
                yield future.key, future.result()
                advance(1, 0)
            running.popleft()
    finally:
        # Released and not cancelled, since the caller may hold futures of the same tasks.
        for futures in (held, *running):
            for future in futures.values():
                future.release()
