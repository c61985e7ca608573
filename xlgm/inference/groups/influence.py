"""Each replicate's influence on its group's estimates, from which Smooth learns how errors are dependent.

A replicate's influence is the estimates' covariance times its score, corrected for leverage. Influences are
summed in blocks of consecutive replicates, which are the same for all groups.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import stacks
from .groups import Groups, LeastSquares
from .problem import GroupProblem
from .results import Fits

# Up to this many replicates, a product with a matrix of indicators is the fastest way to sum blocks.
_MOST_INDICATOR_ROWS = 2048
# A replicate whose leverage is this near to 1 is fitted exactly, and its residual is rounding.
_LEAST_RESIDUAL_SHARE = 1e-9


@dataclass(frozen=True)
class Blocking:
    """Each replicate's ``rank`` in time, as (groups or 1, replicates), and the block of each rank."""

    rank: np.ndarray
    block_of_rank: np.ndarray

    @property
    def count(self) -> int:
        return int(self.block_of_rank.max()) + 1

    def __getitem__(self, groups: np.ndarray) -> Blocking:
        return self if len(self.rank) == 1 else Blocking(self.rank[groups], self.block_of_rank)

    def sums(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The blocks' sums (groups, K, blocks) of values times weights (groups or 1, replicates, K)."""
        blocks, (groups, replicates) = self.block_of_rank[self.rank], values.shape
        if len(blocks) == len(weights) == 1 and replicates <= _MOST_INDICATOR_ROWS:
            indicators = blocks[0, :, None, None] == np.arange(self.count)
            matrix = (weights[0, :, :, None] * indicators).reshape(replicates, -1)
            return (values @ matrix).reshape(groups, -1, self.count)
        bins = (np.arange(groups)[:, None] * self.count + blocks).ravel()
        sums = np.empty((groups, weights.shape[2], self.count))
        for column in range(weights.shape[2]):
            products = (values * weights[:, :, column]).ravel()
            sums[:, column] = np.bincount(bins, products, groups * self.count).reshape(groups, -1)
        return sums

    def time_order(self, groups: Groups) -> np.ndarray | None:
        """The indices that sort the replicates by time, with the absent last; None if they are sorted."""
        rank = self.rank if groups.complete else np.where(groups.present, self.rank, len(self.block_of_rank))
        return None if (np.diff(rank) >= 0).all() else np.argsort(rank, axis=1, kind="stable")


class Influence(NamedTuple):
    """``sums`` is (groups, P, blocks), and ``autocorrelation`` (groups, P).

    The autocorrelation is that between consecutive replicates of L⁻¹ times the influence, where L is the
    lower Cholesky factor of the covariance. On that scale the parameters' errors are uncorrelated.
    """

    sums: np.ndarray
    autocorrelation: np.ndarray


def find_influence(
    problem: GroupProblem,
    groups: Groups,
    fit: LeastSquares,
    fits: Fits,
    blocking: Blocking,
    centres: np.ndarray | None,
) -> Influence:
    """For estimates on centred covariates, which are reported uncentred if ``centres`` are given."""
    design = _CovariateTerms.of(groups, fit, blocking, centres)
    if problem.is_regression and problem.free.names:
        sums, autocorrelation = _of_regression(groups, problem.regressand(groups), fit, blocking, design)
    else:
        sums, autocorrelation = _of_scores(problem, groups, fits, blocking, design, centres)
    if centres is not None:
        sums[:, 0] -= np.einsum("gp,gpb->gb", centres, sums[:, : problem.columns])
    # These groups have no residuals, so they show nothing of how their errors are related to others'.
    no_residuals = ~np.isfinite(np.einsum("gp->g", autocorrelation))
    if (events := problem.events(groups)) is not None:
        no_residuals |= events == 0
    sums[no_residuals], autocorrelation[no_residuals] = 0, np.nan
    return Influence(sums, autocorrelation)


@dataclass(frozen=True)
class _CovariateTerms:
    """What the covariates alone decide. Arrays have one row if all groups share them."""

    order: np.ndarray | None
    count: np.ndarray
    #: 1 / √(1 − leverage) for each replicate.
    correction: np.ndarray
    #: The lag-1 autocorrelation of each column, after the columns have been made orthonormal.
    smoothness: np.ndarray

    @classmethod
    def of(
        cls, groups: Groups, fit: LeastSquares, blocking: Blocking, centres: np.ndarray | None
    ) -> _CovariateTerms:
        order, unscaled, matrix = blocking.time_order(groups), fit.unscaled, groups.matrix
        if centres is not None:
            centres = centres[: max(len(matrix), len(unscaled))]
            unscaled, matrix = _uncentred(unscaled, centres), matrix + centres[:, None]
        orthonormal = matrix @ stacks.cholesky(unscaled, 0)
        if not groups.complete:
            orthonormal *= groups.present[..., None]
        residual_share = 1 - np.einsum("gtp,gtp->gt", orthonormal, orthonormal)
        correction = np.where(residual_share > _LEAST_RESIDUAL_SHARE, residual_share, np.inf) ** -0.5
        if order is not None:
            orthonormal = np.take_along_axis(orthonormal, order[..., None], axis=1)
        smoothness = np.einsum("gtp,gtp->gp", orthonormal[:, 1:], orthonormal[:, :-1])
        return cls(order, groups.count[:1] if groups.complete else groups.count, correction, smoothness)

    def autocorrelation(self, residuals: np.ndarray, of_location: bool) -> np.ndarray:
        """That at lag 1, less the bias from fitting the location's coefficients, or else one constant."""
        if self.order is not None:
            residuals = np.take_along_axis(residuals, self.order, axis=1)
        squares = np.einsum("gt,gt->g", residuals, residuals)
        sample = np.einsum("gt,gt->g", residuals[:, 1:], residuals[:, :-1]) / squares
        fitted = self.smoothness.shape[1] if of_location else 1
        removed = self.smoothness.sum(axis=1) if of_location else 1 - 1 / self.count
        # To first order in 1 / count, the sample's expectation is ρ − (removed (1 + ρ) + 3ρ) / count.
        return (sample + removed / (self.count - fitted)) / np.maximum(1 - (removed + 3) / self.count, 0.4)


def _uncentred(covariance: np.ndarray, centres: np.ndarray) -> np.ndarray:
    covariance = np.broadcast_to(covariance, (len(centres), *covariance.shape[1:])).copy()
    stacks.uncentre_covariance(covariance, centres)
    return covariance


def _of_regression(
    groups: Groups, target: np.ndarray, fit: LeastSquares, blocking: Blocking, design: _CovariateTerms
) -> Influence:
    """Least squares and the log variance, without an array for each parameter and replicate."""
    columns = groups.matrix.shape[2]
    sums = np.empty((len(groups), columns + 1, blocking.count))
    autocorrelation = np.empty(sums.shape[:2])
    residuals = groups.masked(target - groups.location(fit.coefficients[:, None])[:, 0])
    if columns:
        weights = groups.matrix @ fit.unscaled * design.correction[..., None]
        sums[:, :-1] = blocking.sums(residuals, weights)
        autocorrelation[:, :-1] = design.autocorrelation(residuals, True)[:, None] * design.smoothness
    squares = np.square(residuals * design.correction)
    total = groups.total(squares)[:, None]
    squares /= total
    shares = groups.masked(squares - 1 / design.count[:, None])
    sums[:, -1:] = blocking.sums(shares, np.ones((1, shares.shape[1], 1)))
    # Squares that are all equal, as of a series of ±1, have no autocorrelation.
    autocorrelation[:, -1] = np.nan_to_num(design.autocorrelation(shares, False))
    return Influence(sums, autocorrelation)


def _of_scores(
    problem: GroupProblem,
    groups: Groups,
    fits: Fits,
    blocking: Blocking,
    design: _CovariateTerms,
    centres: np.ndarray | None,
) -> Influence:
    columns, covariance = problem.columns, fits.covariance
    location, others, information = _residual_scores(problem, groups, fits.peak)
    weights, ones = groups.matrix * design.correction[..., None], np.ones((1, location.shape[1], 1))
    scores = [blocking.sums(location, weights)] if columns else []
    scores += [blocking.sums(score, ones) for score in others]
    root = stacks.cholesky(covariance if centres is None else _uncentred(covariance, centres), 0)

    def from_others(component: int) -> Any:
        """The family's parameters' part of one component of Lᵀ times the score."""
        return sum(root[:, index, component, None] * score for index, score in enumerate(others, columns))

    autocorrelation = np.empty((len(groups), problem.count))
    if columns:
        autocorrelation[:, :columns] = design.autocorrelation(location, True)[:, None] * design.smoothness
    if others and problem.intercept and centres is None:
        # In a skewed family the intercept's influence also depends on the scores of the scale and the shape.
        series = root[:, 0, 0, None] * location + from_others(0)
        autocorrelation[:, 0] = design.autocorrelation(series, True) * design.smoothness[:, 0]
    for component in range(columns, problem.count):
        autocorrelation[:, component] = design.autocorrelation(from_others(component), False)
    # The moments' covariance exceeds the inverse information, and would overstate how far a score moves the estimate.
    root = stacks.cholesky(covariance, 0)
    surplus = np.maximum(np.einsum("gpj,gpq,gqj->gj", root, information, root), 1)
    sums = (root / np.sqrt(surplus)[:, None]) @ root.mT @ np.concatenate(scores, axis=1)
    return Influence(sums, autocorrelation)


def _residual_scores(
    problem: GroupProblem, groups: Groups, peak: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Each replicate's score for the location and the family's parameters, less the part that is due to a prior."""
    objective = problem.objective(groups, problem.prior, moments=False)
    (location, *others), curvature, information = objective.scores(peak)
    location = groups.masked(location)
    if problem.columns:
        weights = groups.masked(np.maximum(curvature, 0))
        step = stacks.times(stacks.inverse(groups.gram(weights), 0), groups.project(location))
        location = location - weights * stacks.times(groups.matrix, step)
    others = [groups.masked(score - (groups.total(score) / groups.count)[:, None]) for score in others]
    return location, others, information
