"""Joint draws at a target, made and reduced in batches, so that memory does not grow with their number."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..model.hyperparameters import Theta
from ..parallel import map_tasks, require_memory
from ..solvers.predictive import Predictive, TargetFeatures
from .arguments import check_count
from .estimand import KNOWN, Estimand
from .fitted import Fitted
from .joint import theta_of_draws
from .targets import TargetLayout

# About 100 MB an array. Kriging evaluates its kernel once a batch, so larger batches are faster.
_BATCH_ELEMENTS = 3 << 22
_MOST_DRAWS_A_TASK = 250


class DrawBatch(NamedTuple):
    """Draws (valid rows, count) of each predictor, as mapped and with new noise, at one θ of the first part."""

    predictors: list[np.ndarray]
    noisy: list[np.ndarray]
    #: Each part's mixture, and the point of it at which each draw is made, as (parts, count).
    predictives: Sequence[Sequence[Predictive]]
    points: np.ndarray
    rng: np.random.Generator
    #: The hyperparameters of all parts. Those of the later parts are arrays, with a value for each draw.
    theta: Theta


@dataclass(frozen=True, eq=False)
class JointDraws:
    """Draws of an estimand's views at ``targets``, reduced batch by batch."""

    estimand: Estimand
    targets: Sequence[TargetFeatures]
    #: Gives what is kept of a batch, with the draws along the last axis.
    reduce: Callable[[DrawBatch], np.ndarray]

    def run(self, fitted: Fitted, draws: int, seed: int, progress: bool | None) -> np.ndarray:
        """The tasks and their random streams depend on ``seed`` alone, and not on the workers."""
        seeds = np.random.SeedSequence(check_count("seed", seed, 0))
        rng = np.random.default_rng(seeds.spawn(1)[0])
        points = np.array([rng.choice(len(part.support), draws, p=part.weights) for part in fitted.parts])
        groups = []
        for members in (np.flatnonzero(points[0] == point) for point in np.unique(points[0])):
            groups += np.array_split(members, math.ceil(len(members) / _MOST_DRAWS_A_TASK))
        tasks = [(points[:, group], stream) for group, stream in zip(groups, seeds.spawn(len(groups)))]
        shared = self, fitted.predictives(progress)
        results = map_tasks(_reduced, shared, tasks, label="Drawing", progress=progress)
        out = np.empty((*results[0].shape[:-1], draws), results[0].dtype)
        for group in groups[::-1]:
            out[..., group] = results.pop()
        return out

    def batches(self, predictives: Any, points: np.ndarray, rng: np.random.Generator) -> Iterator[DrawBatch]:
        """``points`` (parts, draws) gives the point of each part's support at which each draw is made."""
        estimand, targets, samplers = self.estimand, self.targets, {}
        cells = targets[0].cells.matrix.nnz if targets[0].cells else 0
        widest = max(cells, targets[0].size, *(len(mixture[0].states) for mixture in predictives))
        # An FFT makes two draws at a time.
        step = 2 * max(1, _BATCH_ELEMENTS // (2 * widest * sum(map(len, estimand.views))))
        for start in range(0, points.shape[1], step):
            values = []
            for part, (chosen, views) in enumerate(zip(points[:, start : start + step], estimand.views)):
                pieces = []
                for point, count in zip(*np.unique(chosen, return_counts=True)):
                    if (part, point) not in samplers:
                        samplers[part, point] = predictives[part][point].sampler(targets[part], views)
                    pieces.append(samplers[part, point](rng, int(count)))
                order = np.argsort(np.argsort(chosen, kind="stable"))
                values.append(pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)[:, :, order])
            mapped = [values[part][view] for part, view in estimand.sources]
            noisy = [values[part][view] for part, view in estimand.noisy_sources]
            if KNOWN in targets[0].features:
                known = targets[0].features[KNOWN].T[..., None]
                mapped += list(np.broadcast_to(known, (len(known), *mapped[0].shape)))
            first, thetas = predictives[0][points[0, 0]], [[at.theta for at in part] for part in predictives]
            later = theta_of_draws(zip(thetas[1:], points[1:, start : start + step]))
            yield DrawBatch(
                mapped, noisy, predictives, points[:, start : start + step], rng, {**first.theta, **later}
            )
            # So that this batch is freed before the next is drawn.
            del mapped, noisy, values, pieces


def _reduced(shared: tuple[JointDraws, Any], task: tuple[np.ndarray, np.random.SeedSequence]) -> np.ndarray:
    (job, predictives), (points, stream) = shared, task
    batches = job.batches(predictives, points, np.random.default_rng(stream))
    return np.concatenate(list(map(job.reduce, batches)), axis=-1)


def _all_quantities(estimand: Estimand, inputs: np.ndarray, batch: DrawBatch) -> np.ndarray:
    values = [quantity(batch.predictors, batch.theta) for quantity in estimand.quantities.values()]
    for outcome, outputs, columns in estimand.observers.values():
        known = np.isfinite(inputs[:, columns]).all(axis=1)
        values.append(np.full_like(values[0], np.nan))
        noisy = [batch.noisy[output][known] for output in outputs]
        values[-1][known] = outcome.draw(batch.rng, noisy, inputs[known, columns], batch.theta)
    return np.array(values)


def sample(fitted: Fitted, layout: TargetLayout, draws: int, seed: int, progress: bool | None) -> xr.Dataset:
    estimand, names, draws = layout.estimand, layout.estimand.names, check_count("draws", draws)
    layout.require_free("draw")
    advice = "Ask for fewer draws or a smaller target; aggregate() reduces its draws as it goes."
    size = layout.size
    require_memory(20.0 * draws * size * len(names), f"{draws:,} draws of {size:,} cells", advice)
    valid = layout.valid_rows()
    values = np.full((len(names), draws, size), np.nan)
    if valid.mask.any():
        job = JointDraws(estimand, valid.targets, partial(_all_quantities, estimand, valid.inputs))
        values[:, :, valid.mask] = job.run(fitted, draws, seed, progress).swapaxes(1, 2)
        for name, drawn in zip(names, values):
            drawn[:, np.flatnonzero(valid.mask)[~valid.has(estimand.outputs_of(name))]] = np.nan
    dims, shape = ("draw", *layout.sizes), (draws, *layout.sizes.values())
    variables = {}
    for name, drawn in zip(names, values):
        attrs = layout.units_attribute(name) | estimand.attributes(name)
        variables[name] = xr.Variable(dims, drawn.reshape(shape), attrs)
    return layout.wrap(variables, {"draw": np.arange(draws)})
