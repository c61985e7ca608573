"""The Max step for one chunk of groups, from raw arrays to estimates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import stacks
from .groups import Groups, LeastSquares
from .influence import Blocking, find_influence
from .pooling import Pool, sample_keys
from .problem import GroupProblem
from .results import Fits, Status

# Correlations below this are the rounding errors of covariances that are zero in theory.
_ZERO_CORRELATION = 1e-7


@dataclass(frozen=True)
class Screened:
    """A chunk's ``status`` and ``centres``, with the ``groups`` that can be fitted and their ``fit``."""

    status: np.ndarray
    centres: np.ndarray
    groups: Groups
    fit: LeastSquares


def screen(problem: GroupProblem, chunk: Groups) -> Screened:
    """Centre the covariates, and set aside the groups that cannot be fitted."""
    has_data = chunk.count > 0
    status = np.full(len(chunk), Status.NO_DATA, np.int8)
    groups, centres = chunk[has_data].filled(), np.full((len(chunk), problem.columns), np.nan)
    if not has_data.any():
        return Screened(status, centres, groups, LeastSquares(centres[:0], centres[:0], centres[:0]))
    if problem.works_centred:
        groups, centres[has_data] = groups.centred()
    status[has_data], fit = problem.screen(groups)
    if (good := status[has_data] == Status.GOOD).all():
        return Screened(status, centres, groups, fit)
    unscaled = fit.unscaled if len(fit.unscaled) == 1 else fit.unscaled[good]
    fit = LeastSquares(fit.coefficients[good], unscaled, fit.squares[good])
    return Screened(status, centres, groups[good], fit)


def sorting_keys(problem: GroupProblem, chunk: Groups) -> np.ndarray:
    """For each group, its three sorting keys and the length of its series; NaN if it cannot be fitted."""
    screened, keys = screen(problem, chunk), np.full((len(chunk), 4), np.nan)
    if len(groups := screened.groups):
        groups = problem.condensed(groups)
        keys[screened.status == Status.GOOD] = np.column_stack([sample_keys(problem, groups), groups.count])
    return keys


def result_type(problem: GroupProblem, blocks: int) -> np.dtype:
    """What is kept of each group. Single precision halves the influence, which is most of it."""
    count = problem.count
    fields: list[Any] = [
        ("estimate", float, (count,)),
        ("covariance", float, (count, count)),
        ("centre", float, (problem.columns,)),
        ("replicate_count", np.int32),
        ("status", np.int8),
    ]
    if blocks:
        fields += [("influence", np.float32, (count, blocks)), ("autocorrelation", np.float32, (count,))]
    return np.dtype(fields, align=True)


def fit_chunk(
    problem: GroupProblem, chunk: Groups, pool: Pool | None, blocking: Blocking | None
) -> np.ndarray:
    """Each group's results, of `result_type`. They are NaN where it has a status."""
    screened = screen(problem, chunk)
    results = np.empty(len(chunk), result_type(problem, 0 if blocking is None else blocking.count))
    fits = Fits.empty(len(chunk), problem.count, status=screened.status)
    usable = fits.good
    uncentre = problem.works_centred and not problem.center and problem.columns > 1
    if usable.any():
        rows: Any = slice(None) if usable.all() else usable
        fits[rows] = fitted = _fit_groups(problem, screened, pool)
        if blocking is not None:
            centres = screened.centres[rows] if uncentre else None
            results["influence"][rows], results["autocorrelation"][rows] = find_influence(
                problem, screened.groups, screened.fit, fitted, blocking[rows], centres
            )
    if uncentre:
        fits.mean[:, 0] -= np.einsum("gp,gp->g", screened.centres, fits.mean[:, : problem.columns])
        stacks.uncentre_covariance(fits.covariance, screened.centres)
    _tidy(problem, fits)
    results["estimate"], results["covariance"], results["status"] = fits.mean, fits.covariance, fits.status
    results["centre"], results["replicate_count"] = screened.centres, chunk.count
    if blocking is not None:
        results["influence"][~fits.good], results["autocorrelation"][~fits.good] = np.nan, np.nan
    return results


def _tidy(problem: GroupProblem, fits: Fits) -> None:
    """Fail the fits that are not finite, make covariances symmetric, and blank the failed."""
    sds = np.sqrt(stacks.diagonal(fits.covariance))
    fits.fail(~np.isfinite(np.einsum("gp->g", fits.mean + np.log(sds))), Status.NOT_CONVERGED)
    for row in range(problem.count):
        for column in range(row):
            below = fits.covariance[:, row, column]
            below[np.abs(below) < _ZERO_CORRELATION * sds[:, row] * sds[:, column]] = 0
            fits.covariance[:, column, row] = below
    fits.mean[~fits.good], fits.covariance[~fits.good] = np.nan, np.nan


def _fit_groups(problem: GroupProblem, screened: Screened, pool: Pool | None) -> Fits:
    fits, groups = problem.closed_form(screened.groups, screened.fit), problem.condensed(screened.groups)
    pooled = np.zeros(len(groups), bool) if pool is None else pool.applies(problem, groups)
    if fits is None:
        fits = Fits.empty(len(groups), problem.count)
        if not pooled.all():
            fits[~pooled] = problem.search(groups[~pooled], problem.prior)
    # A group whose plain fit failed, as when one class has no events, also gets the default prior.
    if pool is not None and (pooled := pooled | ~fits.good).any():
        fits[pooled] = pool.fit(problem, groups[pooled])
    return fits
