"""The finding ``residuals``: a Monte Carlo test for spatial correlation that the model lacks.

Residuals are multiplied by the inverse of their covariance under the model, which takes out the correlation
that it has, and are summed by place. Moran's ratio of those sums, at each of several scales, is then the score
statistic of a further field of that scale. Simulated data sets go through the same steps.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...errors import XlgmError
from ...linalg.dense import distinct_rows
from ...model.components import Field, Spatial
from ...model.hyperparameters import Theta
from ...parallel import single_threaded_blas
from ...solvers.interface import PseudoObservations
from ..fitted import Fitted, Part
from .finding import Finding
from .scope import is_direct
from .simulated_residuals import Residuals, sample_rows
from .subsample import Subsample, estimated_in, has_besag, times_of

_MOST_ROWS, _MOST_ROWS_WITH_FIELD = 10_000, 1200
_FEWEST_PLACES = 10
# The costliest factorisation of a Besag field, in seconds, from which a check may draw.
_MOST_BESAG_SECONDS = 0.1
# Separate simulations give the rows' noise variances, so that the observed and the simulated ones are exchangeable.
_SIMULATIONS, _SIMULATIONS_FOR_WEIGHTS = 199, 50
_LEVEL = 0.02
_SCALE_RATIO, _MOST_SCALES, _SHIFTS = 2.5, 12, 4


def residuals(fitted: Fitted) -> list[Finding] | None:
    examined = [_examine(fitted, part, output) for part, output in fitted.outputs]
    tested = [findings for findings in examined if findings is not None]
    return [finding for findings in tested for finding in findings] if tested else None


def _examine(fitted: Fitted, part: Part, output: int) -> list[Finding] | None:
    predictor, rng = part.predictors[output], np.random.default_rng(0)
    components = predictor.components
    spatial = [component for component in components if isinstance(component, Spatial)]
    # After Max-and-Smooth, groups that share their replicates have correlated errors that no field would mend.
    if fitted.outcome.errors_may_correlate and spatial:
        return None
    if has_besag(components) and (not is_direct(part) or part.solver.seconds > _MOST_BESAG_SECONDS):
        return None
    dense = any(isinstance(component, Field) for component in components)
    try:
        index = sample_rows(fitted, _MOST_ROWS_WITH_FIELD if dense else _MOST_ROWS, rng)
        with single_threaded_blas():
            result = _test(fitted, Subsample.of(fitted, part, output, index), rng)
    except XlgmError:  # the residuals have no place, or a sample does not determine the model
        return None
    if result is None:
        return None
    p_value, scale = result
    if p_value > max(_LEVEL / len(fitted.predictors), 1 / (_SIMULATIONS + 1)):
        return []
    whose = f" of {predictor.prefix.removesuffix('.')!r}" * fitted.outcome.rows_are_estimates
    message = (
        f"The residuals{whose} are spatially correlated, most clearly within a distance of about {scale:.2g}, "
        f"beyond what the model allows (p ≤ {p_value:.2g}), so its intervals are likely too narrow."
    )
    advice = "Add a field, such as xlgm.Matern(), to latent=, or a covariate that explains the pattern."
    if fitted.places.in_regions and all(component.by for component in spatial):
        advice = "Add xlgm.BYM2() to latent=, or a covariate that explains the pattern."
    elif fitted.places.in_regions and has_besag(components):
        advice = (
            "Look for a covariate that explains the pattern, and check the neighbours. A pattern that is smoother "
            "than a Besag field does this too, and matters most in regions with few data."
        )
    elif any(not component.by for component in spatial):
        advice = (
            "Add a second field for that scale, such as xlgm.Matern(name='second'), or a covariate that explains "
            "the pattern. If you fixed the range, let it be estimated."
        )
    return [Finding("residuals", message, f"{advice} plot.variogram() shows the correlation by distance.")]


def _test(fitted: Fitted, sample: Subsample, rng: np.random.Generator) -> tuple[float, float] | None:
    """The p-value over all scales, and the scale that stands out most."""
    time = distinct_rows(times_of(sample.predictor.components, sample.rows))[1]
    first, place = distinct_rows(np.column_stack([sample.rows.points, time]))
    points = sample.rows.points[first]
    if len(sites := points[distinct_rows(points)[0]]) < _FEWEST_PLACES:
        return None
    whitened, nuisance = _whitened(fitted, sample, rng)
    scores = _sums_by(place, whitened)
    sds = scores.std(axis=1, keepdims=True)
    scores /= np.maximum(sds, 1e-6 * sds.max() or 1.0)
    # Dividing by the sum of squares keeps mere overdispersion, of rows or of places, from counting.
    squares, scales = np.square(scores).sum(axis=0), _scales(sites)
    if not squares.all():
        return None
    ratios = np.array([_cell_squares(points, time[first], scores, scale, rng) / squares for scale in scales])
    if len(nuisance):
        # The fit has set the observed scores of its fields' hyperparameters to zero. Regressing them out does
        # the same to the simulated data, whose statistics would otherwise vary too widely.
        predictors = nuisance / squares
        predictors -= predictors[:, 1:].mean(axis=1, keepdims=True)
        ratios -= np.linalg.lstsq(predictors[:, 1:].T, ratios[:, 1:].T)[0].T @ predictors
    # The cube root makes a sum of squares nearly normal, so that the scales compete evenly.
    roots = np.cbrt(ratios)
    spread = roots[:, 1:].std(axis=1, keepdims=True) + 1e-9
    standard = (roots - np.median(roots, axis=1, keepdims=True)) / spread
    largest = standard.max(axis=0)
    return float(np.mean(largest >= largest[0])), float(scales[standard[:, 0].argmax()])


def _whitened(fitted: Fitted, sample: Subsample, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The residuals times their inverse covariance: the observed in the first column, then the simulated.

    Also each column's quadratic form at θ, and with each estimated sd or range of a field moved. Up to a
    constant, their differences are the scores of those hyperparameters.
    """
    part, components = sample.part, sample.predictor.components
    theta = part.likeliest.theta
    raw = Residuals.of(fitted, sample, [theta], _SIMULATIONS + _SIMULATIONS_FOR_WEIGHTS, rng)
    precision, zeros = raw.noise_precision(slice(_SIMULATIONS, None)), np.zeros((1, sample.rows.size))
    columns = np.column_stack([raw.observed, raw.simulated[:, :_SIMULATIONS]])
    columns -= columns.mean(axis=1, keepdims=True)
    solver = sample.solver(components, theta, sample.has_all_rows)

    def whiten(at: Theta) -> np.ndarray:
        prior = solver.at(at)
        conditional = prior.condition(PseudoObservations(prior.mean, zeros, precision[None, None]))
        slopes = [conditional.with_slope(prior.mean + column, zeros).slope_at_mean[0] for column in columns.T]
        return np.column_stack(slopes)

    whitened = whiten(theta)
    fields = [component for component in components if isinstance(component, Field)]
    moved = [whiten({**theta, free.name: 1.1 * theta[free.name]}) for free in estimated_in(part, fields)]
    forms = [(columns * values).sum(axis=0) for values in (whitened, *moved)] if moved else []
    return whitened, np.array(forms)


def _scales(sites: np.ndarray) -> np.ndarray:
    """From a little over the distance between close neighbours, up to half the extent."""
    gap = float(np.quantile(KDTree(sites).query(sites, 2)[0][:, 1], 0.25))
    longest = float(np.linalg.norm(np.ptp(sites, axis=0))) / 2
    shortest = min(3 * gap, longest)
    count = 1 + round(math.log(longest / shortest, _SCALE_RATIO))
    return np.geomspace(longest, shortest, min(count, _MOST_SCALES))


def _cell_squares(
    points: np.ndarray, time: np.ndarray, scores: np.ndarray, side: float, rng: np.random.Generator
) -> np.ndarray:
    """The sum over square cells of their squared total. Shifting the cells smooths the kernel that they make."""
    total, corner = np.zeros(scores.shape[1]), points.min(axis=0)
    for shift in rng.random(points.shape[1]) + np.arange(_SHIFTS)[:, None] / _SHIFTS:
        cell = distinct_rows(np.column_stack([np.floor((points - corner) / side + shift), time]))[1]
        total += np.square(_sums_by(cell, scores)).sum(axis=0)
    return total / _SHIFTS


def _sums_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group))))) @ values
