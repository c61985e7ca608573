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
from ...parallel import as_task, share, unwrap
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
    function: Any, names: Sequence[str], length: int, job: MaxStepInputs, extra: Any, *arrays: np.ndarray
) -> np.ndarray:
    """One task of a pass. ``arrays`` are the groups' positions, and then the columns of these ``names``."""
    positions, *columns = arrays
    chunk = GroupChunk.flattened(dict(zip(names, columns)), positions, length)
    with as_task():
        results = [run_pass(function, (job, extra), part) for part in chunk.split(chunk_size(job))]
    if function is gather_sample:
        sampled = [part for part in results if part is not None]
        return boxed(sampled or [None]).reshape(*[1] * positions.ndim, -1)
    return np.concatenate(results).reshape(*positions.shape, -1)


def _make_job(shared: Any, text: str | None) -> MaxStepInputs:
    problem, formula, sizes, block_of_rank = unwrap(shared)
    return MaxStepInputs(problem, formula, StoredDesign(formula, text), sizes, block_of_rank)


def _second(first: Any, second: Any) -> Any:
    return second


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
        # An unhashable argument cannot be a key.
        return node


def _read_again(array: Any, after: Any) -> Any:
    """A copy of a Dask array whose tasks wait for the delayed value ``after``.

    Otherwise every chunk would stay in memory from the first pass to the last. Dask's own ``bind`` leaves the
    dependencies of ``Task`` objects under their old keys.
    """
    import dask.array as da
    from dask.core import flatten, get_dependencies, istask, toposort
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import GraphNode, Task, TaskRef

    keys, tag = list(flatten(array.__dask_keys__())), uuid.uuid4().hex
    graph = dict(array.__dask_graph__().cull(set(keys)))
    for node in graph.values():
        # A cluster's futures and shuffles cannot be renamed. Its workers spill to disk what they cannot hold.
        outside = isinstance(node, GraphNode) and not all(key in graph for key in node.dependencies)
        if outside or type(node).__module__.startswith("distributed"):
            return array
    renamed: dict[Any, Any] = {}
    copy: dict[Any, Any] = {}
    for key in toposort(graph):
        node = graph[key]
        new_key = (f"{key[0]}-{tag}", *key[1:]) if isinstance(key, tuple) else f"{key}-{tag}"
        if inputs := {
            source: renamed[source] for source in get_dependencies(graph, key) if source in renamed
        }:
            copy[new_key] = _with_inputs(node, new_key, inputs)
        elif isinstance(node, Task):
            copy[new_key] = Task(new_key, _second, TaskRef(after.key), node)
        elif isinstance(node, tuple) and istask(node):
            copy[new_key] = (_second, after.key, node)
        else:
            # Data, which both passes share.
            copy[key] = node
            continue
        renamed[key] = new_key
    if not all(key in renamed for key in keys):
        # The data are in memory already.
        return array
    name = f"{array.name}-{tag}"
    return da.Array(HighLevelGraph.from_collections(name, copy, [after]), name, array.chunks, meta=array)


def _lazy_pass(function: Any, job: Any, extra: Any, panel: Panel, dtype: Any, width: int = 1) -> Any:
    """``function(job, extra, chunk)`` over a panel's chunks, which gives ``width`` values for each group."""
    import dask.array as da

    assert panel.chunks is not None
    axes = tuple(f"axis {axis}" for axis in range(len(panel.chunks)))
    strides = np.cumprod([1, *panel.shape[-2:0:-1]])[::-1].tolist()
    indices = [da.arange(size, chunks=(chunks,)) for size, chunks in zip(panel.shape, panel.chunks)]
    mesh = [index[(slice(None), *[None] * (len(axes) - 1 - axis))] for axis, index in enumerate(indices)]
    arguments: list[Any] = [sum(index * stride for index, stride in zip(mesh, strides)) + panel.first, axes]
    for column in panel.columns.values():
        chunks = tuple(lengths if size > 1 else (1,) for size, lengths in zip(column.shape, panel.chunks))
        if not isinstance(column, da.Array):
            column = da.from_array(column, (*chunks, column.shape[-1:]), name=False)
        elif extra is not None:
            column = _read_again(column, extra)
        arguments += [column.rechunk((*chunks, column.shape[-1:])), (*axes, "replicate")]
    return da.blockwise(
        partial(_run_chunk, function, list(panel.columns), panel.shape[-1]),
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

    shared = share((problem, formula, layout.sizes, layout.block_of_rank))
    job, pool = delayed(_make_job)(shared, text), None
    if len(problem.weak):
        surveys = [_lazy_pass(survey_chunk, job, None, panel, float, 4) for panel in layout.panels]
        choice = delayed(choose_groups)(job, surveys)
        samples = [_lazy_pass(gather_sample, job, choice, panel, object) for panel in layout.panels]
        parts = [part for sample in samples for part in sample.to_delayed().ravel()]
        pool = delayed(pool_sample)(job, choice, parts)
    dtype = result_type(problem, layout.block_count)
    records = [_lazy_pass(fit_rows, job, pool, panel, dtype)[..., 0] for panel in layout.panels]
    return [{name: rows[name].copy() for name in result_names(layout, problem)} for rows in records]
