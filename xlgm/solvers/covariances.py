"""Covariances between new rows and any target, from any solver.

The new rows join the fitted ones with pseudo-observations of no precision, which change nothing. The response
of the means to a unit slope at one of them is then its covariance with everything.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..model.predictor import LinearPredictor, design_on
from ..model.variables import Rows
from . import batched
from .conditional import Conditional
from .interface import PseudoObservations, View
from .predictive import Predictive, TargetFeatures

_SOLVE_ELEMENTS = 1 << 22


def on_rows(predictors: Sequence[LinearPredictor], rows: Rows) -> tuple[LinearPredictor, ...]:
    """The predictors as if fitted to ``rows``, with their transforms and priors as they are."""
    return tuple(
        replace(predictor, design=design_on(predictor.design, rows[predictor.own_rows(rows)]))
        for predictor in predictors
    )


def with_unobserved(pseudo: PseudoObservations, count: int) -> PseudoObservations:
    """The pseudo-observations, followed by ``count`` of no precision."""
    arrays = pseudo.anchor, pseudo.slope, pseudo.precision
    return PseudoObservations(
        *(np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count)]) for array in arrays)
    )


def covariances(
    conditional: Conditional, predictive: Predictive, count: int, target: TargetFeatures, view: View
) -> tuple[np.ndarray, np.ndarray]:
    """The covariances of the last ``count`` rows, which are unobserved, with each other and with the target.

    The rows stand for the whole of the view's predictor, with its noise. The shapes are (count, count) and
    (target's rows, count).
    """
    factorization, noise, output = conditional.factorization, conditional.prior.noise, view.output
    outputs, rows = conditional.mean.shape
    among, cross = np.empty((count, count)), np.empty((target.size, count))
    step = max(16, _SOLVE_ELEMENTS // max(outputs * rows, len(predictive.states)))
    for start in range(0, count, step):
        columns = np.arange(start, min(start + step, count))
        slopes = np.zeros((outputs, rows, len(columns)))
        slopes[output, rows - count + columns, columns - start] = 1
        weights, solved = factorization.solve(slopes)
        at_rows = solved.at_rows
        if noise is not None:
            at_rows = at_rows + noise[..., None] * (slopes - batched.multiply(factorization.folded, at_rows))
        values = predictive.core_part(target, [view], solved.state)[0][0]
        values += predictive.border_part(target, view, weights, np.zeros(len(columns)))
        if target.fitted_row is not None:
            values[target.fitted_row >= 0] = at_rows[output, target.fitted_row[target.fitted_row >= 0]]
        among[:, columns], cross[:, columns] = at_rows[output, rows - count :], values
    return (among + among.T) / 2, cross
