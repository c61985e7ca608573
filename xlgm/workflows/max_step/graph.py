"""The Max step as a lazy Dask graph."""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...inference.groups.problem import GroupProblem
from ...inference.groups.step import result_type
from ...model.formula.parsing import Formula
from ...model.formula.stored_design import StoredDesign
from ...parallel import tasks
from .chunks import (
    GroupChunk,
    MaxStepInputs,
    boxed,
    choose_groups,
    chunk_size,
    fit_rows,
    gather_sample,
    pool_sample,
    result_names,
    run_pass,
    survey_chunk,
)
from .grouping import Grouping, Panel


def _run_chunk(
    job: MaxStepInputs,
    extra: Any,
    positions: np.ndarray,
    *arrays: np.ndarray,
    task: tuple[Any, Sequence[str], int],
) -> np.ndarray:
    function, names, length = task
    whole = GroupChunk.flattened(dict(zip(names, arrays)), positions, length)
    with tasks.as_task():
        results = [run_pass(function, (job, extra), block) for block in whole.split(chunk_size(job))]
    if function is gather_sample:
        return boxed([part for part in results if part is not None] or [None]).reshape(
            *[1] * positions.ndim, -1
        )
    return np.concatenate(results).reshape(*positions.shape, -1)


def _make_job(parcel: Any, text: str | None) -> MaxStepInputs:
    problem, formula, sizes, block_of_rank = tasks.unwrap(parcel)
    return MaxStepInputs(problem, formula, StoredDesign(formula, text), sizes, block_of_rank)


def _second(first: Any, second: Any) -> Any:
    return second


def _waiting(node: Any, key: Any, awaited: Any) -> Any:
    """The task under a new ``key``, to be run after the task ``awaited``. It is a ``Task`` or a tuple."""
    from dask.task_spec import GraphNode, Task, TaskRef

    return (
        Task(key, _second, TaskRef(awaited), node)
        if isinstance(node, GraphNode)
        else (_second, awaited, node)
    )


def _with_inputs(node: Any, key: Any, inputs: Mapping[Any, Any]) -> Any:
    """The task under a new ``key``, with its ``inputs`` renamed. It is a ``Task`` or a tuple."""
    from dask.task_spec import GraphNode

    if isinstance(node, GraphNode):
        return node.substitute(dict(inputs), key=key)
    if type(node) is list:
        return [_with_inputs(item, None, inputs) for item in node]
    if type(node) is tuple and node and callable(node[0]):
        return (node[0], *(_with_inputs(argument, None, inputs) for argument in node[1:]))
    if type(node) is dict:
        return {name: _with_inputs(item, None, inputs) for name, item in node.items()}
    try:
        return inputs.get(node, node)
    except TypeError:
        # What cannot be hashed is no key.
        return node


def _read_again(array: Any, after: Any) -> Any:
    """A copy of a Dask array whose tasks wait for the delayed value ``after``.

    Otherwise every chunk would stay in memory from the first pass to the last. Dask's own ``bind`` leaves the
    dependencies of ``Task`` objects under their old keys.
    """
    import dask.array as da
    from dask.core import flatten, get_dependencies, istask, toposort
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import GraphNode, Task

    keys, tag = list(flatten(array.__dask_keys__())), uuid.uuid4().hex
    graph = dict(array.__dask_graph__().cull(set(keys)))
    for node in graph.values():
        # A cluster's futures and shuffles are tied to their keys. Its workers spill what they cannot hold.
        outside = isinstance(node, GraphNode) and not all(key in graph for key in node.dependencies)
        if outside or type(node).__module__.startswith("distributed"):
            return array
    renamed: dict[Any, Any] = {}
    copy: dict[Any, Any] = {}
    for key in toposort(graph):
        node = graph[key]
        inputs = {source: renamed[source] for source in get_dependencies(graph, key) if source in renamed}
        if inputs or isinstance(node, Task) or (isinstance(node, tuple) and istask(node)):
            renamed[key] = (f"{key[0]}-{tag}", *key[1:]) if isinstance(key, tuple) else f"{key}-{tag}"
            node = (
                _with_inputs(node, renamed[key], inputs)
                if inputs
                else _waiting(node, renamed[key], after.key)
            )
        copy[renamed.get(key, key)] = node
    if not all(key in renamed for key in keys):
        # The data are in memory already.
        return array
    name = f"{array.name}-{tag}"
    return da.Array(
        HighLevelGraph.from_collections(name, copy, [after]), name, array.chunks, meta=array._meta
    )


def _lazy_pass(function: Any, job: Any, extra: Any, panel: Panel, dtype: Any, width: int = 1) -> Any:
    import dask.array as da

    assert panel.chunks is not None
    axes = tuple(f"axis {axis}" for axis in range(len(panel.chunks)))
    strides = np.cumprod([1, *panel.shape[-2:0:-1]])[::-1].tolist()
    lines = [da.arange(size, chunks=(chunks,)) for size, chunks in zip(panel.shape, panel.chunks)]
    placed = [line[(slice(None), *[None] * (len(axes) - 1 - axis))] for axis, line in enumerate(lines)]
    arguments: list[Any] = [sum(line * stride for line, stride in zip(placed, strides)) + panel.first, axes]
    for column in panel.columns.values():
        chunks = tuple(each if size > 1 else (1,) for size, each in zip(column.shape, panel.chunks))
        if not isinstance(column, da.Array):
            column = da.from_array(column, (*chunks, column.shape[-1:]), name=False)
        elif extra is not None:
            column = _read_again(column, extra)
        arguments += [column.rechunk((*chunks, column.shape[-1:])), (*axes, "replicate")]
    return da.blockwise(
        partial(_run_chunk, task=(function, list(panel.columns), panel.shape[-1])),
        (*axes, "result"),
        *(job, None, extra, None, *arguments),
        new_axes={"result": width},
        concatenate=True,
        align_arrays=False,
        token=f"max-step-{function.__name__}",
        meta=np.empty((0,) * (len(axes) + 1), dtype),
    )


def run_lazily(layout: Grouping, problem: GroupProblem, formula: Formula, text: Any) -> list[dict[str, Any]]:
    """As `run_now`, with Dask arrays. ``text`` is the design's, perhaps delayed."""
    from dask import delayed

    parcel = tasks.share((problem, formula, layout.sizes, layout.block_of_rank))
    job, pool = delayed(_make_job)(parcel, text), None
    if len(problem.weak):
        choice = delayed(choose_groups)(
            job, [_lazy_pass(survey_chunk, job, None, each, float, 4) for each in layout.panels]
        )
        gathered = [_lazy_pass(gather_sample, job, choice, each, object) for each in layout.panels]
        pool = delayed(pool_sample)(
            job, choice, [part for each in gathered for part in each.to_delayed().ravel()]
        )
    dtype = result_type(problem, layout.block_count)
    records = [_lazy_pass(fit_rows, job, pool, panel, dtype)[..., 0] for panel in layout.panels]
    return [{name: rows[name].copy() for name in result_names(layout, problem)} for rows in records]
