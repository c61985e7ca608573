"""Joint draws at a target, made and reduced in batches, so that memory does not grow with their number."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError
from ..parallel.tasks import map_tasks, require_memory
from ..solvers.predictive import Predictive
from .fitted import Fitted
from .maps import OBSERVATION
from .query import KNOWN, Placed, Query, warn_of_unknown
from .targets import TargetLayout

# About 100 MB an array. Kriging evaluates its kernel once a batch, so larger batches are faster.
_BATCH_ELEMENTS = 3 << 22
_MOST_DRAWS_A_TASK = 250


class DrawBatch(NamedTuple):
    """Draws (valid rows, count) of each predictor, as mapped and with its noise, all at one θ of the first part."""

    predictors: list[np.ndarray]
    noisy: list[np.ndarray]
    predictive: Predictive
    rng: np.random.Generator


Reduce = Callable[[Query, Placed, DrawBatch], np.ndarray]
"""Makes of a batch whatever is to be kept, with the draws along the last axis."""


def check_count(name: str, count: Any, least: int = 1) -> int:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    return int(count)


@dataclass(frozen=True, eq=False)
class _DrawInputs:
    query: Query
    placed: Placed
    predictives: Sequence[Sequence[Predictive]]
    reduce: Reduce

    def batches(self, points: np.ndarray, rng: np.random.Generator) -> Iterator[DrawBatch]:
        """``points`` (parts, draws) gives each draw's place in each part's support."""
        query, targets, samplers = self.query, self.placed.targets, {}
        widest = max(targets[0].size, *(len(mixture[0].states) for mixture in self.predictives))
        # An FFT makes two draws at a time.
        step = 2 * max(1, _BATCH_ELEMENTS // (2 * widest * sum(map(len, query.views))))
        for start in range(0, points.shape[1], step):
            values = []
            for number, (chosen, views) in enumerate(zip(points[:, start : start + step], query.views)):
                pieces = []
                for point, count in zip(*np.unique(chosen, return_counts=True)):
                    if (number, point) not in samplers:
                        samplers[number, point] = self.predictives[number][point].sampler(
                            targets[number], views
                        )
                    pieces.append(samplers[number, point](rng, int(count)))
                in_order = np.argsort(np.argsort(chosen, kind="stable"))
                values.append(
                    pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)[:, :, in_order]
                )
            mapped, noisy = (
                [values[part][view] for part, view in each] for each in (query.sources, query.noisy_sources)
            )
            if KNOWN in targets[0].features:
                known = targets[0].features[KNOWN].T[..., None]
                mapped += list(np.broadcast_to(known, (len(known), *mapped[0].shape)))
            yield DrawBatch(mapped, noisy, self.predictives[0][points[0, 0]], rng)
            # So that this batch is freed before the next is drawn.
            del mapped, noisy, values, pieces


def _run(job: _DrawInputs, task: tuple[np.ndarray, np.random.SeedSequence]) -> np.ndarray:
    batches = job.batches(task[0], np.random.default_rng(task[1]))
    return np.concatenate(list(map(partial(job.reduce, job.query, job.placed), batches)), axis=-1)


def reduced_draws(
    fitted: Fitted, query: Query, placed: Placed, reduce: Reduce, draws: int, seed: int, progress: bool | None
) -> np.ndarray:
    """The reduction of each of ``draws`` joint draws. The tasks and their seeds depend on ``seed`` alone."""
    seeds = np.random.SeedSequence(check_count("seed", seed, 0))
    rng = np.random.default_rng(seeds.spawn(1)[0])
    points = np.array([rng.choice(len(part.support), draws, p=part.weights) for part in fitted.parts])
    groups = [
        piece
        for point in np.unique(points[0])
        for members in [np.flatnonzero(points[0] == point)]
        for piece in np.array_split(members, -(-len(members) // _MOST_DRAWS_A_TASK))
    ]
    job = _DrawInputs(query, placed, [part.predictives(progress) for part in fitted.parts], reduce)
    tasks = [(points[:, group], own) for group, own in zip(groups, seeds.spawn(len(groups)))]
    found = map_tasks(_run, job, tasks, label="Drawing", progress=progress)
    out = np.empty((*found[0].shape[:-1], draws), found[0].dtype)
    for group in groups[::-1]:
        out[..., group] = found.pop()
    return out


def all_quantities(query: Query, placed: Placed, batch: DrawBatch) -> np.ndarray:
    values = [quantity(batch.predictors) for quantity in query.quantities.values()]
    if query.observation:
        known = np.isfinite(placed.inputs).all(axis=1)
        values.append(np.full_like(values[0], np.nan))
        noisy = [each[known] for each in batch.noisy]
        values[-1][known] = query.outcome.draw(batch.rng, noisy, placed.inputs[known], batch.predictive.theta)
    return np.array(values)


def sample(fitted: Fitted, layout: TargetLayout, draws: int, seed: int, progress: bool | None) -> xr.Dataset:
    query, draws = layout.query, check_count("draws", draws)
    names = [*query.quantities, *[OBSERVATION] * query.observation]
    if "draw" in layout.sizes:
        raise InputError("The target has a dimension 'draw', which the result needs. Rename it.")
    require_memory(
        20.0 * draws * layout.size * len(names),
        f"{draws:,} draws of {layout.size:,} cells",
        "Ask for fewer draws or a smaller target; aggregate() reduces its draws as it goes.",
    )
    placed = query.place(layout.rows())
    warn_of_unknown([placed.unknown])
    values = np.full((len(names), draws, layout.size), np.nan)
    if placed.valid.any():
        values[:, :, placed.valid] = reduced_draws(
            fitted, query, placed, all_quantities, draws, seed, progress
        ).swapaxes(1, 2)
    dims, shape = ("draw", *layout.sizes), (draws, *layout.sizes.values())
    variables = {
        name: xr.Variable(dims, drawn.reshape(shape), layout.units_attribute(name))
        for name, drawn in zip(names, values)
    }
    for name, quantity in query.quantities.items():
        variables[name].attrs.update(quantity.attrs)
    return layout.wrap(variables, {"draw": np.arange(draws)})
