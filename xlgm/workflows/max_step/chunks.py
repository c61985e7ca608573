"""The Max step's passes over blocks of groups, and running them at once on data in memory.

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
from ...inference.groups.step import fit_block, result_type, screen, survey
from ...model.families import Complaints, Responses
from ...model.formula.design import evaluate_response
from ...model.formula.parsing import Formula
from ...model.formula.stored_design import StoredDesign
from ...model.variables import as_numbers, clean_column
from ...parallel import tasks
from .grouping import RANK, REPLICATE, ROW, Grouping

# Values that are worked on at a time, whatever the size of a chunk.
_BLOCK = 2**18
# The pooled first pass looks at about this many observations, in 128 to 4,096 groups.
_SAMPLE = 20_000


@dataclass(frozen=True)
class GroupChunk:
    """Some groups' ``positions`` among all, and their columns on (groups or 1, replicates or 1)."""

    columns: Mapping[str, np.ndarray]
    positions: np.ndarray
    length: int

    def __getitem__(self, index: Any) -> GroupChunk:
        columns = {name: each if len(each) == 1 else each[index] for name, each in self.columns.items()}
        return GroupChunk(columns, self.positions[index], self.length)

    @classmethod
    def flattened(cls, columns: Mapping[str, np.ndarray], positions: np.ndarray, length: int) -> GroupChunk:
        flat = {}
        for name, each in columns.items():
            shared = math.prod(each.shape[:-1]) == 1
            each = each if shared else np.broadcast_to(each, (*positions.shape, each.shape[-1]))
            flat[name] = each.reshape(-1, each.shape[-1])
        return cls(flat, positions.ravel(), length)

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

    def groups(self, block: GroupChunk) -> Groups:
        """Evaluate the formula. A replicate is present if it has its response, covariates and size."""
        shape, source = (len(block.positions), block.length), self.problem.family.size_source
        flat = self._flat(block, self.formula.response_variables, shape)
        value = evaluate_response(self.formula, flat).reshape(shape)
        count = max([len(block.columns[name]) for name in self.formula.variables], default=1)
        rows = self.design.at(self._flat(block, self.formula.variables, (count, shape[1])), count * shape[1])
        matrix = rows.matrix.reshape(count, shape[1], self.problem.columns)
        offset = rows.offset.reshape(count, -1) if self.formula.offsets else np.zeros((1, 1))
        size = (
            as_numbers(source, block.columns[source])
            if isinstance(source, str)
            else np.full((1, 1), float(source))
        )
        present = np.isfinite(value)
        if not (known := np.isfinite(np.einsum("gtp->gt", matrix) + offset + size)).all():
            present &= known
        if ROW in block.columns:
            present &= block.columns[ROW] >= 0
        self._check(block, value, np.broadcast_to(size, shape), present)
        if self.problem.family.group_counts_events:
            present &= size > 0
        return Groups(value, present, matrix, offset, size)

    @staticmethod
    def _flat(block: GroupChunk, names: Sequence[str], shape: tuple[int, int]) -> dict[str, np.ndarray]:
        flat = {name: np.broadcast_to(block.columns[name], shape).ravel() for name in names}
        return {
            name: each if each.dtype.kind == "O" else clean_column(name, each) for name, each in flat.items()
        }

    def _elements(self, block: GroupChunk) -> np.ndarray:
        """Each value's flat position in the response."""
        if ROW in block.columns:
            return block.columns[ROW]
        if REPLICATE not in block.columns:
            return block.positions[:, None] * block.length + np.arange(block.length)
        length = list(self.sizes.values())[-1]
        places = block.positions % (math.prod(self.sizes.values()) // length)
        return places[:, None] * length + block.columns[REPLICATE]

    def _check(self, block: GroupChunk, value: np.ndarray, size: np.ndarray, present: np.ndarray) -> None:
        family, response = self.problem.family, str(self.formula.response)
        if (check := family.group_check) is None or not present.any():
            return
        data, source = Responses(value[present], size[present]), family.size_source
        try:
            check(data, Complaints(response, str(source)))
        except InputError:
            # Labels are costly, so they are made only for the message.
            flat = self._elements(block)[present]
            if len(self.sizes) > 1:
                places = zip(*(each.tolist() for each in np.unravel_index(flat, tuple(self.sizes.values()))))
                flat = np.fromiter(places, object, len(flat))
            try:
                check(data, Complaints(response, str(source), flat))
            except InputError as error:
                raise InputError(f"{error} Rows are positions along {list_some(self.sizes)}.") from None
            raise


def survey_block(job: MaxStepInputs, _: None, block: GroupChunk) -> np.ndarray:
    return survey(job.problem, job.groups(block))


@dataclass(frozen=True)
class _Choice:
    positions: np.ndarray
    weights: np.ndarray
    sparse: bool


def choose_groups(job: MaxStepInputs, surveys: Sequence[np.ndarray]) -> _Choice:
    keys = np.concatenate([each.reshape(-1, 4) for each in surveys])
    usable = np.flatnonzero(np.isfinite(keys[:, 3]))
    if not len(usable):
        return _Choice(usable, np.ones(0), False)
    rows, weights = choose_sample(keys[usable, :3], int(np.clip(_SAMPLE / keys[usable, 3].mean(), 128, 4096)))
    return _Choice(usable[rows], weights, bool(keys[usable, 0].min() < job.problem.columns - 1e-6))


def gather_sample(job: MaxStepInputs, choice: _Choice, block: GroupChunk) -> tuple[np.ndarray, Groups] | None:
    if not (chosen := np.isin(block.positions, choice.positions)).any():
        return None
    block = block[chosen]
    return block.positions, job.problem.condensed(screen(job.problem, job.groups(block)).groups)


def pool_sample(job: MaxStepInputs, choice: _Choice, gathered: Sequence[Any]) -> Pool | None:
    parts = [part for each in gathered for part in np.ravel(each) if part is not None]
    if not parts:
        return None
    positions, sample = np.concatenate([part[0] for part in parts]), Groups.join([part[1] for part in parts])
    order = np.argsort(positions)
    with tasks.as_task(), np.errstate(all="ignore"):
        sample = sample[order[np.searchsorted(positions[order], choice.positions)]]
        return estimate_pool(job.problem, sample.compacted(), choice.weights, choice.sparse)


def fit_rows(job: MaxStepInputs, pool: Pool | None, block: GroupChunk) -> np.ndarray:
    """One record for each group."""
    blocking = None if job.block_of_rank is None else Blocking(block.columns[RANK], job.block_of_rank)
    return fit_block(job.problem, job.groups(block), pool, blocking)


def run_block(function: Callable[..., Any], shared: tuple[MaxStepInputs, Any], block: GroupChunk) -> Any:
    # Trial points overflow as a matter of course, and end as a status.
    with np.errstate(all="ignore"):
        return function(*shared, block)


def boxed(items: Sequence[Any]) -> np.ndarray:
    return np.fromiter(items, object, len(items))


def block_size(job: MaxStepInputs) -> int:
    # A search works through its block in batches, and gains from having many groups in step.
    return _BLOCK * (2 if job.problem.is_regression else 4) // max(2, job.problem.columns)


def result_names(layout: Grouping, problem: GroupProblem) -> tuple[str, ...]:
    return result_type(problem, layout.block_count).names or ()


def run_now(
    layout: Grouping, problem: GroupProblem, formula: Formula, text: str | None, progress: bool | None
) -> list[dict[str, Any]]:
    """For each panel, the fields of `fit_rows` by name."""
    job = MaxStepInputs(problem, formula, StoredDesign(formula, text), layout.sizes, layout.block_of_rank)
    wholes = []
    for panel in layout.panels:
        positions = panel.first + np.arange(math.prod(panel.shape[:-1])).reshape(panel.shape[:-1])
        wholes.append(GroupChunk.flattened(panel.columns, positions, panel.shape[-1]))
    values = sum(math.prod(panel.shape) for panel in layout.panels)
    # Seconds for one value, roughly. Work that is worth sharing is cut so that the workers have equal parts.
    cost = 1e-8 if problem.is_regression else 2e-6 if problem.moments else 2e-7
    on_cluster, workers = tasks.active_client() is not None, tasks.worker_count()
    most = min(block_size(job), _BLOCK * 2 // len(wholes[0].columns)) if on_cluster else block_size(job)
    pieces = workers * math.ceil(values / (most * workers))
    most = min(most, max(math.ceil(values / pieces), int(0.02 / cost)))
    blocks = [block for whole in wholes for block in whole.split(most)]

    def run(function: Callable[..., Any], extra: Any, cost: float) -> list[Any]:
        if on_cluster and cost < 1e-7:
            # Sending the data would take longer than the work.
            return [run_block(function, (job, extra), block) for block in blocks]
        seconds = cost * min(most, values)
        return tasks.map_tasks(
            partial(run_block, function),
            (job, extra),
            blocks,
            seconds=seconds,
            label="Max step",
            progress=progress,
        )

    pool = None
    if len(problem.weak):
        choice = choose_groups(job, run(survey_block, None, 2e-8))
        pool = pool_sample(
            job, choice, [boxed([run_block(gather_sample, (job, choice), block) for block in blocks])]
        )
    found = run(fit_rows, pool, cost)
    results: list[dict[str, Any]] = [{} for _ in layout.panels]
    for name in result_names(layout, problem):
        whole = np.concatenate([rows[name] for rows in found])
        parts = np.split(whole, [panel.first for panel in layout.panels[1:]])
        for result, part, panel in zip(results, parts, layout.panels):
            result[name] = part.reshape(*panel.shape[:-1], *part.shape[1:])
    return results
