"""Grids over θ: one that grows from the mode to wherever the mass is, and the user's own."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from ...errors import InputError, NumericalError, TooLargeError, list_some, suggest
from ...model.hyperparameters import ThetaSpace
from ...solvers.interface import PseudoObservations
from .mode import Mode
from .result import MARGINAL_POINTS, PARTLY_FAILED, TOO_WIDE, IntegrationPoints, Marginal, Trouble
from .surface import Surface

MOST_GRID_DIMENSIONS = 4
_MOST_OWN_POINTS = 1_000_000
# By dimension: the spacing in posterior sds, and how far below the top the log density is followed.
_SPACING = {1: 0.6, 2: 1.3, 3: 1.3, 4: 1.45}
_DEPTH = {1: 9.0, 2: 7.0, 3: 6.5, 4: 6.0}
_LONGEST_STEP = 0.7
_MOST_POINTS = {1: 400, 2: 1_500, 3: 4_000, 4: 12_000}


def adaptive_grid(surface: Surface, mode: Mode, keep: bool) -> IntegrationPoints:
    """A lattice along the principal axes, filled outwards, so that it follows skew, ridges and bounds."""
    count = len(mode.point)
    sds = np.linalg.norm(mode.axes, axis=0)
    steps = mode.axes * np.minimum(_SPACING[count], _LONGEST_STEP / sds)
    for refinements in range(4):
        cells, log_posteriors, complete = _fill_outwards(surface, mode.point, steps, keep)
        weights = np.exp(log_posteriors - log_posteriors.max())
        spread = np.sqrt(np.cov(cells.T, aweights=weights, bias=True).reshape(count, count).diagonal())
        if (complete and spread.min() > 0.55) or refinements == 3:
            break
        # The curvature at the mode misjudged the posterior's width.
        steps = steps * (np.where(spread > 0.55, 1.0, 0.5) if complete else 2.0)
    points = mode.point + cells @ steps.T
    evaluations = surface.evaluations(points)
    troubles = [] if complete else [TOO_WIDE]
    if (failed := np.isinf(log_posteriors)).any():
        beside = np.abs(cells[:, None] - cells[failed]).sum(axis=2).min(axis=1) == 1
        if weights[beside].sum() > 0.01 * weights.sum():
            troubles.append(PARTLY_FAILED._replace(advice=evaluations[int(np.argmax(failed))].failure))
    densities = _marginals(cells, log_posteriors, steps)
    marginals = {
        free.name: Marginal.from_unbounded(free, centre + offsets, density)
        for free, centre, (offsets, density) in zip(surface.space.free, mode.point, densities)
    }
    log_weights = log_posteriors + np.linalg.slogdet(steps)[1]
    return IntegrationPoints(surface.space.values(points), log_weights, evaluations, marginals, troubles)


def _fill_outwards(
    surface: Surface, centre: np.ndarray, steps: np.ndarray, keep: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Cells and their log posteriors, and whether the filling ended before the limit on their number."""
    count = len(centre)
    moves = [*np.eye(count, dtype=int), *-np.eye(count, dtype=int)]
    log_posteriors: dict[tuple[int, ...], float] = {}
    frontier = [cell for cell in itertools.product((-1, 0, 1), repeat=count) if sum(map(abs, cell)) <= 2]
    solved: dict[tuple[int, ...], PseudoObservations | None] = {}
    starts: dict[tuple[int, ...], PseudoObservations | None] = dict.fromkeys(frontier)
    while starts and len(log_posteriors) + len(starts) <= _MOST_POINTS[count]:
        points = centre + np.array(list(starts)) @ steps.T
        evaluations = surface.evaluations(points, keep, starts=starts.values())
        solved.update(zip(starts, (evaluation.pseudo for evaluation in evaluations)))
        log_posteriors.update(zip(starts, surface.with_prior(evaluations, points)))
        floor, frontier, starts = max(log_posteriors.values()) - _DEPTH[count], list(starts), {}
        for cell, move in itertools.product(frontier, moves):
            beside = tuple((cell + move).tolist())
            if log_posteriors[cell] > floor and beside not in log_posteriors and starts.get(beside) is None:
                starts[beside] = _extrapolated(solved.get(tuple((cell - move).tolist())), solved[cell])
    return np.array(list(log_posteriors)), np.array(list(log_posteriors.values())), not starts


def _extrapolated(
    before: PseudoObservations | None, last: PseudoObservations | None
) -> PseudoObservations | None:
    """The next in a line of evenly spaced solutions, which is a far better start than the mode's."""
    if before is None or last is None:
        return last
    ones = np.ones_like(last.precision)
    change = np.divide(last.precision, before.precision, out=ones, where=before.precision > 0)
    precision = last.precision * np.clip(change, 0.5, 2)
    return PseudoObservations(2 * last.anchor - before.anchor, 2 * last.slope - before.slope, precision)


def _marginals(
    cells: np.ndarray, log_posteriors: np.ndarray, steps: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Sum a spline through the lattice over planes on which one hyperparameter is constant."""
    from scipy import ndimage

    count, corner = cells.shape[1], cells.min(axis=0) - 2
    # The density's cube root is as smooth as a wider Gaussian, and unlike its logarithm stays bounded.
    box = np.zeros(cells.max(axis=0) - corner + 3)
    box[tuple((cells - corner).T)] = np.exp((log_posteriors - log_posteriors.max()) / 3)
    box, marginals = ndimage.spline_filter(box, mode="mirror"), []
    for row in steps:
        frame = np.linalg.qr(np.column_stack([row, np.eye(count)]))[0]
        frame[:, 0] = row / np.linalg.norm(row)
        turned = cells @ frame
        spacings = [0.3 if count < 4 else 0.5, *[0.7 if count < 3 else 1.0] * (count - 1)]
        axes = [np.arange(low, high + h, h) for low, high, h in zip(turned.min(0), turned.max(0), spacings)]
        places = np.tensordot(frame, np.meshgrid(*axes, indexing="ij"), 1) - corner.reshape(-1, *[1] * count)
        roots = np.maximum(ndimage.map_coordinates(box, places, prefilter=False, mode="constant"), 0)
        coarse = np.cbrt((roots**3).reshape(len(axes[0]), -1).sum(axis=1))
        positions = np.linspace(0, len(coarse) - 1, MARGINAL_POINTS)
        density = np.maximum(ndimage.map_coordinates(coarse, [positions], mode="nearest"), 0) ** 3
        marginals.append(((axes[0][0] + spacings[0] * positions) * np.linalg.norm(row), density))
    return marginals


def check_own_grid(given: Mapping[str, Any], space: ThetaSpace) -> list[np.ndarray]:
    """The user's values for each free hyperparameter, in the space's order."""
    for name in given:
        if name not in space.names:
            hint = suggest(name, space.names)
            raise InputError(f"integration names {name!r}, which is not estimated. {hint}")
    if lacking := [name for name in space.names if name not in given]:
        names = list_some(lacking)
        raise InputError(f"integration needs grid values for {names} too, or fix them to numbers.")
    axes = [np.unique(np.asarray(given[name], float)) for name in space.names]
    for free, axis in zip(space.free, axes):
        (low, high), slack = free.bounds, 1e-9 * np.abs(axis).max(initial=0)
        inside = (axis >= low - slack) & (axis <= high + slack)
        inside &= (axis > free.domain[0]) & (axis < free.domain[1])
        if not len(axis) or not inside.all():
            raise InputError(
                f"The grid for {free.name!r} needs values between {low:g} and {high:g}, where its prior has "
                f"mass, but holds {list_some(axis[~inside]) or 'none'}."
            )
    if (size := math.prod(map(len, axes))) > _MOST_OWN_POINTS:
        raise TooLargeError(
            f"The grid has {size:,} points, past the limit of {_MOST_OWN_POINTS:,}. Use 'auto'."
        )
    return axes


def own_grid(surface: Surface, axes: list[np.ndarray]) -> IntegrationPoints:
    """The trapezoid rule on the product of the user's values (Eidsvik and Rue 2006, section 3.2)."""
    space, shape = surface.space, [len(axis) for axis in axes]
    values = np.array(list(itertools.product(*axes))).reshape(math.prod(shape), len(axes))
    widths = [np.diff(np.r_[a[0], (a[1:] + a[:-1]) / 2, a[-1]]) if len(a) > 1 else np.ones(1) for a in axes]
    evaluations = surface.at_values(values)
    log_weights = np.array([evaluation.log_likelihood for evaluation in evaluations])
    if np.isinf(log_weights).all():
        raise NumericalError(f"No point of the grid could be evaluated. {evaluations[0].failure}")
    for free, axis, width, index in zip(space.free, axes, widths, np.indices(shape)):
        log_weights += (free.log_prior(axis) + np.log(width))[index.ravel()]
    weights, marginals, troubles = special.softmax(log_weights).reshape(shape), {}, []
    for position, (free, axis, width) in enumerate(zip(space.free, axes, widths)):
        mass = np.moveaxis(weights, position, 0).reshape(len(axis), -1).sum(axis=1)
        density = mass / width
        marginals[free.name] = Marginal(axis, density)
        short_of_bounds = np.abs(axis[[0, -1]] - free.bounds) > 2 * width[[0, -1]]
        if len(axis) > 1 and ((density[[0, -1]] > 0.25 * density.max()) & short_of_bounds).any():
            troubles.append(Trouble(f"The grid for {free.name} ends where its posterior still has mass."))
    if failed := sum(bool(evaluation.failure) for evaluation in evaluations):
        troubles.append(Trouble(f"{failed:,} points of the grid could not be evaluated, and have no weight."))
    return IntegrationPoints(values, log_weights, evaluations, marginals, troubles)
