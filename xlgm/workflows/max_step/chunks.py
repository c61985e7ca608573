"""The Max step's passes over chunks of groups, and running them at once on data in memory.

A default prior takes two passes before the fit: one to choose a sample of groups, and one to gather it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError, list_some
from ...inference.groups.groups import Groups
from ...inference.groups.influence import Blocking
from ...inference.groups.pooling import Pool, choose_sample, estimate_pool
from ...inference.groups.problem import GroupProblem
from ...inference.groups.step import fit_chunk, result_type, screen, sorting_keys
from ...model.blocks.censoring import Limits
from ...model.families import Complaints, Responses
from ...model.formula.design import evaluate_response
from ...model.formula.parsing import Formula
from ...model.formula.stored_design import StoredDesign
from ...model.variables import as_numbers
from ...parallel import active_client, as_task, map_tasks, worker_count
from .design import flat_column
from .grouping import RANK, REPLICATE, ROW, Grouping

# Values that are worked on at a time, whatever the size of Dask's chunks.
_CHUNK_VALUES = 2**18
# The pooled first pass looks at about this many observations, in 128 to 4,096 groups.
_SAMPLE = 20_000


@dataclass(frozen=True)
class GroupChunk:
    """Some groups' ``positions`` among all, and their columns on (groups or 1, replicates or 1)."""

    columns: Mapping[str, np.ndarray]
    positions: np.ndarray
    length: int

    def __getitem__(self, index: Any) -> GroupChunk:
        columns = {
            name: column if len(column) == 1 else column[index] for name, column in self.columns.items()
        }
        return GroupChunk(columns, self.positions[index], self.length)

    @classmethod
    def flattened(cls, columns: Mapping[str, np.ndarray], positions: np.ndarray, length: int) -> GroupChunk:
        flat = {}
        for name, column in columns.items():
            shared = math.prod(column.shape[:-1]) == 1
            column = column if shared else np.broadcast_to(column, (*positions.shape, column.shape[-1]))
            flat[name] = column.reshape(-1, column.shape[-1])
        return cls(flat, positions.ravel(), length)

    def flat(self, names: Sequence[str], shape: tuple[int, int]) -> dict[str, np.ndarray]:
        return {name: flat_column(name, np.broadcast_to(self.columns[name], shape)) for name in names}

    def split(self, most: int) -> Iterator[GroupChunk]:
        count = len(self.positions)
        rows = math.ceil(count / math.ceil(count / math.ceil(most / self.length)))
        return (self[first : first + rows] for first in range(0, count, rows))


@dataclass(frozen=True)
class MaxStepInputs:
    """All that a task needs besides its data. ``sizes`` are the response's, to name a bad value's place."""

    problem: GroupProblem
    formula: Formula
    design: StoredDesign
    sizes: Mapping[Hashable, int]
    #: The block of each rank in time, if the influence is wanted.
    block_of_rank: np.ndarray | None

    def groups(self, chunk: GroupChunk) -> Groups:
        """Evaluate the formula. A replicate is present if it has its response, covariates and size."""
        shape, source = (len(chunk.positions), chunk.length), self.problem.family.size_source
        count = max([len(chunk.columns[name]) for name in self.formula.variables], default=1)
        rows = self.design.at(chunk.flat(self.formula.variables, (count, shape[1])), count * shape[1])
        matrix = rows.matrix.reshape(count, shape[1], self.problem.columns)
        offset = rows.offset.reshape(count, -1) if self.formula.offsets else np.zeros((1, 1))
        size = as_numbers(source, chunk.columns[source]) if isinstance(source, str) else float(source)
        size = np.atleast_2d(size)
        value, censoring = self._values(chunk, np.broadcast_to(size, shape))
        present = np.isfinite(value)
        if not (known := np.isfinite(np.einsum("gtp->gt", matrix) + offset + size)).all():
            present &= known
        if ROW in chunk.columns:
            present &= chunk.columns[ROW] >= 0
        self._check(chunk, value, np.broadcast_to(size, shape), present)
        if self.problem.family.group_counts_events:
            present &= size > 0
        return Groups(value, present, matrix, offset, size, censoring)

    def _values(self, chunk: GroupChunk, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response, and where it is censored."""
        family, names, shape = self.problem.family, self.formula.response_variables, size.shape
        if (limits := Limits.of(family, self.formula, chunk.columns.get)) is None:
            return evaluate_response(self.formula, chunk.flat(names, shape)).reshape(shape), np.zeros(
                (1, 1), np.int8
            )
        columns, labels = chunk.flat([*names, *limits.variables], shape), np.ravel(self._elements(chunk))
        responses = limits.apply(self.formula, columns, family, size.ravel(), labels)[0]
        assert responses.censoring is not None
        return responses.value.reshape(shape), responses.censoring.reshape(shape)

    def _elements(self, chunk: GroupChunk) -> np.ndarray:
        """Each value's flat position in the response."""
        if ROW in chunk.columns:
            return chunk.columns[ROW]
        if REPLICATE not in chunk.columns:
            return chunk.positions[:, None] * chunk.length + np.arange(chunk.length)
        length = list(self.sizes.values())[-1]
        places = chunk.positions % (math.prod(self.sizes.values()) // length)
        return places[:, None] * length + chunk.columns[REPLICATE]

    def _check(self, chunk: GroupChunk, value: np.ndarray, size: np.ndarray, present: np.ndarray) -> None:
        family, response = self.problem.family, str(self.formula.response)
        if (check := family.group_check) is None or not present.any():
            return
        data, source = Responses(value[present], size[present]), family.size_source
        try:
            check(data, Complaints(response, str(source)))
        except InputError:
            # Labels are costly, so they are made only for the message.
            flat = self._elements(chunk)[present]
            if len(self.sizes) > 1:
                indices = zip(*(axis.tolist() for axis in np.unravel_index(flat, tuple(self.sizes.values()))))
                flat = np.fromiter(indices, object, len(flat))
            try:
                check(data, Complaints(response, str(source), flat))
            except InputError as error:
                raise InputError(f"{error} Rows are positions along {list_some(self.sizes)}.") from None
            raise


def survey_chunk(inputs: MaxStepInputs, _: None, chunk: GroupChunk) -> np.ndarray:
    return sorting_keys(inputs.problem, inputs.groups(chunk))


@dataclass(frozen=True)
class _SampleChoice:
    """The sampled groups, how many each stands for, and whether any group has fewer events than coefficients."""

    positions: np.ndarray
    weights: np.ndarray
    sparse: bool


def choose_groups(inputs: MaxStepInputs, surveys: Sequence[np.ndarray]) -> _SampleChoice:
    keys = np.concatenate([survey.reshape(-1, 4) for survey in surveys])
    usable = np.flatnonzero(np.isfinite(keys[:, 3]))
    if not len(usable):
        return _SampleChoice(usable, np.ones(0), False)
    rows, weights = choose_sample(keys[usable, :3], int(np.clip(_SAMPLE / keys[usable, 3].mean(), 128, 4096)))
    return _SampleChoice(usable[rows], weights, bool(keys[usable, 0].min() < inputs.problem.columns - 1e-6))


def gather_sample(
    inputs: MaxStepInputs, choice: _SampleChoice, chunk: GroupChunk
) -> tuple[np.ndarray, Groups] | None:
    if not (chosen := np.isin(chunk.positions, choice.positions)).any():
        return None
    chunk = chunk[chosen]
    return chunk.positions, inputs.problem.condensed(screen(inputs.problem, inputs.groups(chunk)).groups)


def pool_sample(inputs: MaxStepInputs, choice: _SampleChoice, gathered: Sequence[Any]) -> Pool | None:
    parts = [part for box in gathered for part in np.ravel(box) if part is not None]
    if not parts:
        return None
    positions, sample = np.concatenate([part[0] for part in parts]), Groups.join([part[1] for part in parts])
    order = np.argsort(positions)
    with as_task(), np.errstate(all="ignore"):
        sample = sample[order[np.searchsorted(positions[order], choice.positions)]]
        return estimate_pool(inputs.problem, sample.compacted(), choice.weights, choice.sparse)


def fit_rows(inputs: MaxStepInputs, pool: Pool | None, chunk: GroupChunk) -> np.ndarray:
    """One record for each group."""
    blocking = None if inputs.block_of_rank is None else Blocking(chunk.columns[RANK], inputs.block_of_rank)
    return fit_chunk(inputs.problem, inputs.groups(chunk), pool, blocking)


def run_pass(function: Callable[..., Any], shared: tuple[MaxStepInputs, Any], chunk: GroupChunk) -> Any:
    # Trial points overflow as a matter of course, and end as a status.
    with np.errstate(all="ignore"):
        return function(*shared, chunk)


def boxed(items: Sequence[Any]) -> np.ndarray:
    """As an array of objects, which a Dask array can hold."""
    return np.fromiter(items, object, len(items))


def chunk_size(inputs: MaxStepInputs) -> int:
    # A search works through its chunk in batches, and gains from having many groups in step.
    return _CHUNK_VALUES * (2 if inputs.problem.is_regression else 4) // max(2, inputs.problem.columns)


def result_names(grouping: Grouping, problem: GroupProblem) -> tuple[str, ...]:
    return result_type(problem, grouping.block_count).names or ()


def _chunks_in_memory(grouping: Grouping, most: int) -> Iterator[GroupChunk]:
    """Every panel's groups, in chunks of about ``most`` values at most."""
    for panel in grouping.panels:
        positions = panel.first + np.arange(math.prod(panel.shape[:-1])).reshape(panel.shape[:-1])
        yield from GroupChunk.flattened(panel.columns, positions, panel.shape[-1]).split(most)


def run_now(
    grouping: Grouping, problem: GroupProblem, formula: Formula, text: str | None, progress: bool | None
) -> list[dict[str, Any]]:
    """For each panel, the fields of `fit_rows` by name."""
    design = StoredDesign(formula, text)
    inputs = MaxStepInputs(problem, formula, design, grouping.sizes, grouping.block_of_rank)
    values, most = sum(math.prod(panel.shape) for panel in grouping.panels), chunk_size(inputs)
    if on_cluster := active_client() is not None:
        most = min(most, _CHUNK_VALUES * 2 // len(grouping.panels[0].columns))
    # Seconds for one value, roughly. Work that is worth sharing is cut so that the workers have equal parts.
    cost = 1e-8 if problem.is_regression else 2e-6 if problem.moments else 2e-7
    workers = worker_count()
    pieces = workers * math.ceil(values / (most * workers))
    most = min(most, max(math.ceil(values / pieces), int(0.02 / cost)))
    chunks = list(_chunks_in_memory(grouping, most))

    def run(function: Callable[..., Any], extra: Any, cost: float) -> list[Any]:
        if on_cluster and cost < 1e-7:
            # Sending the data would take longer than the work.
            return [run_pass(function, (inputs, extra), chunk) for chunk in chunks]
        seconds = cost * min(most, values)
        task, shared = partial(run_pass, function), (inputs, extra)
        return map_tasks(task, shared, chunks, seconds=seconds, label="Max step", progress=progress)

    pool = None
    if len(problem.weak):
        choice = choose_groups(inputs, run(survey_chunk, None, 2e-8))
        gathered = [run_pass(gather_sample, (inputs, choice), chunk) for chunk in chunks]
        pool = pool_sample(inputs, choice, [boxed(gathered)])
    fitted = run(fit_rows, pool, cost)
    results: list[dict[str, Any]] = [{} for _ in grouping.panels]
    for name in result_names(grouping, problem):
        field = np.concatenate([rows[name] for rows in fitted])
        parts = np.split(field, [panel.first for panel in grouping.panels[1:]])
        for result, part, panel in zip(results, parts, grouping.panels):
            result[name] = part.reshape(*panel.shape[:-1], *part.shape[1:])
    return results
