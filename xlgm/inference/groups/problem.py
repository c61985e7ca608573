"""One Max step's settings, and the fit of groups under a given extra prior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...caching import cached_property
from ...model.group_families import BinomialGroup, GaussianGroup, GroupFamily, PoissonGroup
from ...model.priors import Flat, Prior
from . import stacks
from .groups import Groups, LeastSquares
from .newton import find_modes
from .objective import ExtraPrior, GroupObjective
from .quadrature import find_moments
from .results import Fits, Status

# At the mode, this much of the Jacobian keeps a bounded parameter just inside its bounds.
_BARRIER = 1e-6


@dataclass(frozen=True)
class GroupProblem:
    """A family with ``columns`` coefficients, the first perhaps an intercept, and the user's priors."""

    family: GroupFamily
    columns: int
    intercept: bool
    center: bool
    moments: bool
    priors: Mapping[int, Prior]

    @property
    def count(self) -> int:
        return self.columns + len(self.family.names)

    @cached_property
    def prior(self) -> ExtraPrior:
        return ExtraPrior.of(self.priors, self.count)

    @cached_property
    def counts_events(self) -> bool:
        return self.family.events(np.ones((1, 1)), np.ones((1, 1))) is not None

    @cached_property
    def weak(self) -> np.ndarray:
        """The parameters that get a default prior."""
        own = [self.columns + self.family.names.index(name) for name in self.family.stabilisers]
        coefficients = range(self.columns) if self.counts_events else ()
        return np.array([index for index in (*coefficients, *own) if index not in self.priors], int)

    @property
    def works_centred(self) -> bool:
        """Centring also helps the arithmetic, so it is undone afterwards unless a prior is in the way."""
        return self.intercept and (self.center or isinstance(self.priors.get(0, Flat()), Flat))

    @property
    def is_regression(self) -> bool:
        """Whether least squares is all there is to do."""
        gaussian = isinstance(self.family, GaussianGroup) and self.family.declared.quadratic
        return gaussian and not self.prior.touches(self.count)

    def events(self, groups: Groups) -> np.ndarray | None:
        if not self.counts_events:
            return None
        return self.family.events(groups.masked(groups.value), groups.masked(groups.size))

    def condensed(self, groups: Groups) -> Groups:
        """Counts with nothing but an intercept, summed to one replicate that has the same likelihood."""
        poisson = isinstance(self.family, PoissonGroup)
        if not (self.intercept and self.count == 1 and (poisson or isinstance(self.family, BinomialGroup))):
            return groups
        if not poisson and groups.offset.any():
            return groups
        value, size = groups.total(groups.value), groups.total(groups.size * np.exp(groups.offset))
        return Groups(
            value[:, None], np.ones((1, 1), bool), np.ones((1, 1, 1)), np.zeros((1, 1)), size[:, None]
        )

    def screen(self, groups: Groups) -> tuple[np.ndarray, LeastSquares]:
        """The status of groups that no search could fit, and everyone's least squares."""
        fit, status = groups.least_squares(groups.value), np.zeros(len(groups), np.int8)
        informed = [index for index, prior in self.priors.items() if prior.proper]
        unit = self.family.location_unit
        # Whether there is a scale that nothing but the data keeps from zero.
        scaled = unit is not None and self.columns + self.family.names.index(unit[0]) not in informed
        if scaled:
            held = (
                groups.value
                if groups.complete or self.is_regression
                else np.where(groups.present, groups.value, np.nan)
            )
            status[self.family.too_tied(held, groups.count)] = Status.TOO_MANY_TIES
            largest = groups.count * np.maximum(np.abs(groups.value[:, 0]), np.abs(groups.value[:, -1])) ** 2
            status[fit.squares <= 1e-26 * largest] = Status.NO_VARIATION
        if not any(index < self.columns for index in informed):
            status[~stacks.all_finite(fit.coefficients)] = Status.COLLINEAR_COVARIATES
        needed = self.count - len(informed)
        if scaled and self.moments and self.columns and not self.prior.touches(self.columns):
            # With fewer, the coefficients' t distribution has no variance.
            needed = max(needed, self.columns + 3)
        status[groups.count < needed] = Status.TOO_FEW_REPLICATES
        return status, fit

    def closed_form(self, groups: Groups, fit: LeastSquares) -> Fits | None:
        """The plain likelihood's approximation, where it has a closed form."""
        family = self.family
        priors = {index: prior for index, prior in self.priors.items() if not isinstance(prior, Flat)}
        if self.is_regression:
            return self._regression(groups, fit)
        if (
            not isinstance(family, PoissonGroup | BinomialGroup)
            or (summed := self.condensed(groups)) is groups
        ):
            return None
        if (form := family.closed_form(summed.value, summed.size, self.moments, priors.get(0))) is None:
            return None
        status = np.where(np.isfinite(form[0][:, 0]), Status.GOOD, Status.IMPROPER_LIKELIHOOD)
        return Fits(form[0], form[1][:, :, None], status.astype(np.int8))

    def _regression(self, groups: Groups, fit: LeastSquares) -> Fits:
        status, columns, family = np.zeros(len(groups), np.int8), self.columns, self.family
        if not family.names:
            known = groups.least_squares(
                groups.value, 1 / family.moments(0.0, [], groups.size)[1] + np.zeros((1, 1))
            )
            return Fits(known.coefficients, known.unscaled, status)
        mean, covariance = (
            np.empty((len(groups), self.count)),
            np.zeros((len(groups), self.count, self.count)),
        )
        count = groups.count[:1] if groups.complete else groups.count
        if self.moments:
            half = (count - columns) / 2
            variance = fit.squares / (2 * half - 2)
            mean[:, -1] = np.log(fit.squares / 2) - special.digamma(half)
            covariance[:, -1, -1] = special.zeta(2, half)
        else:
            variance = fit.squares / count
            mean[:, -1], covariance[:, -1, -1] = np.log(variance), 2 / count
        mean[:, :-1], covariance[:, :-1, :-1] = fit.coefficients, variance[:, None, None] * fit.unscaled
        return Fits(mean, covariance, status)

    def starts(self, groups: Groups) -> np.ndarray:
        """Candidates (groups, candidates, P) from which to search."""
        candidates = []
        for rough in self.family.rough_locations(
            groups.value, np.broadcast_to(groups.size, groups.value.shape)
        ):
            fit = groups.least_squares(rough)
            # Collinear columns get this far only with priors to tell them apart.
            coefficients = np.nan_to_num(fit.coefficients)
            spread = np.sqrt(fit.squares / groups.count)
            for shift, own in self.family.starts(np.where(spread > 0, spread, 1.0)):
                candidate = np.column_stack([coefficients, *np.broadcast_arrays(spread, *own)[1:]])
                candidate[:, 0] += shift if self.intercept else 0
                candidates.append(candidate)
        return self.prior.to_unbounded(np.stack(candidates, axis=1))

    def target(self, groups: Groups, prior: ExtraPrior, moments: bool) -> GroupObjective:
        return GroupObjective(self.family, groups, prior, 1.0 if moments else _BARRIER)

    def search(self, groups: Groups, prior: ExtraPrior) -> Fits:
        """The approximation to likelihood × ``prior``, by Newton's method and then quadrature."""
        target = self.target(groups, prior, self.moments)
        fits = find_modes(target, self.starts(groups), 1e-4 if self.moments else 1e-9)
        if self.moments:
            return replace(find_moments(target, fits), mode=prior.to_values(fits.mean))
        if prior.others:
            values = prior.to_values(fits.mean)
            fits = replace(fits, mean=values, covariance=stacks.inverse(target.value_derivatives(values)[1]))
            fits.fail(~stacks.all_finite(fits.covariance), Status.IMPROPER_LIKELIHOOD)
        return fits
