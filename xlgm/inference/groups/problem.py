"""One Max step's settings, and the fit of groups under a given extra prior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...caching import cached_property
from ...model.families import Family
from ...model.families.group_parameters import GroupParameters
from ...model.priors import Flat, Prior
from . import stacks
from .groups import Groups, LeastSquares
from .newton import find_modes
from .objective import ExtraPrior, GroupObjective
from .quadrature import find_moments
from .results import Fits, Status

# In a search for the mode the log Jacobian has this weight, which keeps a bounded parameter just inside its bounds.
_BARRIER = 1e-6


@dataclass(frozen=True)
class GroupProblem:
    """``columns`` coefficients, the first perhaps an intercept; the family's ``free`` parameters; and priors."""

    free: GroupParameters
    columns: int
    intercept: bool
    center: bool
    moments: bool
    priors: Mapping[int, Prior]

    @property
    def family(self) -> Family:
        return self.free.family

    @property
    def count(self) -> int:
        """The number of parameters, P."""
        return self.columns + len(self.free.names)

    @cached_property
    def prior(self) -> ExtraPrior:
        return ExtraPrior.of(self.priors, self.count)

    @cached_property
    def weak(self) -> np.ndarray:
        """The parameters that get a default prior."""
        stabilised = [self.columns + self.free.names.index(name) for name in self.free.stabilisers]
        coefficients = range(self.columns) if self.family.group_counts_events else ()
        return np.array([index for index in (*coefficients, *stabilised) if index not in self.priors], int)

    @property
    def works_centred(self) -> bool:
        """Centring helps the arithmetic, so even ``center=False`` fits centred, unless the intercept has a prior."""
        return self.intercept and (self.center or isinstance(self.priors.get(0, Flat()), Flat))

    @property
    def is_regression(self) -> bool:
        """Whether least squares is all there is to do."""
        return self.family.group_is_least_squares and not self.prior.touches(self.count)

    def regressand(self, groups: Groups) -> np.ndarray:
        """What least squares fits."""
        return np.log(groups.value) if self.family.normal_in_logs else groups.value

    def events(self, groups: Groups) -> np.ndarray | None:
        """For counts: how many events each group has, or how many non-events if those are fewer."""
        if not self.family.group_counts_events:
            return None
        events = groups.masked(groups.value).sum(axis=-1)
        if self.family.size_field != "trials":
            return events
        return np.minimum(events, groups.masked(groups.size).sum(axis=-1) - events)

    def condensed(self, groups: Groups) -> Groups:
        """Counts with nothing but an intercept, summed to one replicate that has the same likelihood."""
        if not (self.intercept and self.count == 1 and self.family.group_can_sum(groups.offset)):
            return groups
        value, size = groups.total(groups.value), groups.total(groups.size * np.exp(groups.offset))
        present, matrix, offset = np.ones((1, 1), bool), np.ones((1, 1, 1)), np.zeros((1, 1))
        return Groups(value[:, None], present, matrix, offset, size[:, None])

    def screen(self, groups: Groups) -> tuple[np.ndarray, LeastSquares]:
        """The status of groups that no search could fit, and every group's least squares."""
        target = self.regressand(groups)
        fit, status = groups.least_squares(target), np.zeros(len(groups), np.int8)
        informed = [index for index, prior in self.priors.items() if prior.proper]
        scale = self.free.scale_parameter(self.columns)
        # Without a proper prior, only the data keep a scale parameter from zero.
        may_collapse = scale is not None and scale[0] not in informed
        if may_collapse:
            if not self.is_regression:
                measured = groups.present & (groups.censoring == 0)
                value = groups.value if measured.all() else np.where(measured, groups.value, np.nan)
                status[self.family.group_too_tied(value, groups.count)] = Status.TOO_MANY_TIES
            largest = groups.count * np.maximum(np.abs(target[:, 0]), np.abs(target[:, -1])) ** 2
            status[fit.squares <= 1e-26 * largest] = Status.NO_VARIATION
        if not any(index < self.columns for index in informed):
            status[~stacks.all_finite(fit.coefficients)] = Status.COLLINEAR_COVARIATES
        needed = self.count - len(informed)
        if may_collapse and self.moments and self.columns and not self.prior.touches(self.columns):
            # With fewer, the coefficients' t distribution has no variance.
            needed = max(needed, self.columns + 3)
        if groups.censoring.any():
            # Where all lie beyond their limits, the likelihood has no peak.
            status[groups.total(groups.censoring == 0) == 0] = Status.IMPROPER_LIKELIHOOD
        status[groups.count < needed] = Status.TOO_FEW_REPLICATES
        return status, fit

    def closed_form(self, groups: Groups, fit: LeastSquares) -> Fits | None:
        """The approximation without a default prior, where it has a closed form."""
        if self.is_regression:
            return self._regression(groups, fit)
        if (summed := self.condensed(groups)) is groups:
            return None
        prior = None if isinstance(self.priors.get(0), Flat) else self.priors.get(0)
        if (closed := self.family.group_closed_form(summed.value, summed.size, self.moments, prior)) is None:
            return None
        mean, variance = closed
        status = np.where(np.isfinite(mean[:, 0]), Status.GOOD, Status.IMPROPER_LIKELIHOOD)
        return Fits(mean, variance[:, :, None], status.astype(np.int8))

    def _regression(self, groups: Groups, fit: LeastSquares) -> Fits:
        status = np.zeros(len(groups), np.int8)
        if not self.free.names:
            variance = self.family.noise_variance(groups.size, self.free.fixed)
            weighted = groups.least_squares(self.regressand(groups), 1 / variance + np.zeros((1, 1)))
            return Fits(weighted.coefficients, weighted.unscaled, status)
        mean = np.empty((len(groups), self.count))
        covariance = np.zeros((len(groups), self.count, self.count))
        count = groups.count[:1] if groups.complete else groups.count
        if self.moments:
            half_df = (count - self.columns) / 2
            variance = fit.squares / (2 * half_df - 2)
            mean[:, -1] = np.log(fit.squares / 2) - special.digamma(half_df)
            covariance[:, -1, -1] = special.zeta(2, half_df)
        else:
            variance = fit.squares / count
            mean[:, -1], covariance[:, -1, -1] = np.log(variance), 2 / count
        mean[:, :-1], covariance[:, :-1, :-1] = fit.coefficients, variance[:, None, None] * fit.unscaled
        return Fits(mean, covariance, status)

    def starts(self, groups: Groups) -> np.ndarray:
        """Candidates (groups, candidates, P) from which to search."""
        candidates, names, size = [], self.free.names, np.broadcast_to(groups.size, groups.value.shape)
        for rough in self.family.group_rough_predictors(groups.value, size):
            fit = groups.least_squares(rough)
            # Collinear columns get this far only with priors to tell them apart.
            coefficients = np.nan_to_num(fit.coefficients)
            residual_sd = np.sqrt(fit.squares / groups.count)
            for shift, start in self.family.group_starts(np.where(residual_sd > 0, residual_sd, 1.0), names):
                free = [np.broadcast_to(start[name], len(groups)) for name in names]
                candidate = np.column_stack([coefficients, *free])
                candidate[:, 0] += shift if self.intercept else 0
                candidates.append(candidate)
        return self.prior.to_unbounded(np.stack(candidates, axis=1))

    def objective(self, groups: Groups, prior: ExtraPrior, moments: bool) -> GroupObjective:
        return GroupObjective(self.free, groups, prior, 1.0 if moments else _BARRIER)

    def search(self, groups: Groups, prior: ExtraPrior) -> Fits:
        """The approximation to likelihood × ``prior``, by Newton's method and then quadrature."""
        objective = self.objective(groups, prior, self.moments)
        fits = find_modes(objective, self.starts(groups), 1e-4 if self.moments else 1e-9)
        if self.moments:
            return replace(find_moments(objective, fits), mode=prior.to_values(fits.mean))
        if prior.others:
            values = prior.to_values(fits.mean)
            fits = Fits(values, stacks.inverse(objective.value_derivatives(values)[1]), fits.status)
            fits.fail(~stacks.all_finite(fits.covariance), Status.IMPROPER_LIKELIHOOD)
        return fits
