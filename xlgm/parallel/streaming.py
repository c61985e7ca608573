"""Bringing the chunks of lazy arrays to this process, a batch at a time.

Computing chunks one by one would repeat the tasks that they share, and computing all at once would let
finished chunks pile up ahead of a slow consumer. So each batch is one stage of the computation: a task goes
to the first stage that needs it, and later stages borrow its result.
"""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from typing import Any

from .scheduler import Advance, Stage, run_stages, worker_count

_BATCH_BYTES = 2**26


def stream_chunks(
    arrays: Sequence[Any], sizes: Mapping[Any, int], advance: Advance
) -> Generator[tuple[Any, Any], None, None]:
    """Yields (key, chunk) for the chunks of Dask ``arrays``, with no task run twice.

    ``sizes`` gives each chunk's bytes by its key, in an order that keeps related chunks together.
    """
    from dask.core import get_dependencies
    from dask.highlevelgraph import HighLevelGraph

    # Not optimised: fusing each array's tasks would copy those that the arrays share.
    graph = dict(HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays)))
    stages = _batches(sizes, least_chunks=2 * worker_count() * len(arrays))
    assigned = set()
    for stage in stages:
        needed = list(stage.wanted)
        while needed:
            key = needed.pop()
            if key not in assigned:
                assigned.add(key)
                stage.tasks[key] = graph[key]
                needed.extend(get_dependencies(graph, key))
            elif key not in stage.tasks:
                stage.borrowed.add(key)
    return run_stages(stages, advance)


def _batches(sizes: Mapping[Any, int], least_chunks: int) -> list[Stage]:
    stages, total = [Stage({})], 0
    for key, size in sizes.items():
        if total >= _BATCH_BYTES and len(stages[-1].wanted) >= least_chunks:
            stages.append(Stage({}))
            total = 0
        stages[-1].wanted[key] = 1
        total += size
    return stages
