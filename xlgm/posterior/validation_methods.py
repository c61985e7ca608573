"""The methods of `Posterior` that test a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from .fitted import Fitted

if TYPE_CHECKING:
    from .validation.health import Health


class ValidationMethods:
    __slots__ = ()
    _fitted: Fitted

    def check(self) -> Health:
        """A health report in plain words, with a next step for each finding.

        It looks at convergence, the hyperparameters against their priors, ranges against the domain and the
        lattice, the spatial signal, a missing nugget, spatial correlation in the residuals, separation,
        overdispersion, the Gaussian approximation, and after Max-and-Smooth the groups.
        ``.ok`` is True when ``.findings`` is empty.
        """
        from .validation.health import check

        return check(self._fitted)

    def variogram(self, *, bins: int = 15, max_distance: float | None = None, seed: int = 0) -> xr.Dataset:
        """The variogram of the residuals from the fixed effects, beside that of data simulated from the fit.

        The semivariance at a lag is half the mean squared difference between the residuals of its pairs of
        observations. Residuals are on the scale of the predictor. With ``latent=[]``, a semivariance below
        ``lower`` at short lags is a sign of spatial correlation.

        Parameters
        ----------
        bins
            The number of lags, if the pairs have that many distinct distances. Short lags are narrower than
            long ones. Rows at one place have a lag of zero to themselves.
        max_distance
            The longest distance in a pair, in the units of a range; by default half the longest of all.
        seed
            For the simulations, and for the sample of pairs that is used past 1,500 observations.

        Returns
        -------
        xarray.Dataset
            On ``lag``, the mean distance of its pairs: the number of ``pairs``, their ``semivariance``, and the
            2.5%, 50% and 97.5% points of that in the simulated data, as ``lower``, ``median`` and ``upper``.
            After Max-and-Smooth these are of the groups' estimates, with a dimension ``parameter``.
        """
        from .validation.variogram import variogram

        return variogram(self._fitted, bins, max_distance, seed)

    def loo(
        self,
        *,
        level: float = 0.95,
        outlier_level: float = 0.98,
        refit: bool = False,
        seed: int = 0,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Predict each observation from all the others, without refitting.

        At each θ the observation's own pseudo-observation is divided out of its marginal, and θ is
        reweighted by the inverse of the predictive density.

        Parameters
        ----------
        level
            The probability between ``lower`` and ``upper``.
        outlier_level
            An ``outlier`` lies outside the central predictive interval of this probability.
        refit
            Whether to refit after all without each ``influential`` observation: one that moves θ further
            than reweighting can follow.
        seed
            For ``pit``, which is drawn within the step of the distribution function at a count.
        progress
            Whether to show a progress bar; by default only on long, interactive work.

        Returns
        -------
        xarray.Dataset
            On the response's dimensions: ``observed``, ``predicted_mean``, ``predicted_sd``, ``lower``,
            ``upper``, ``log_density``, ``pit``, ``outlier``, ``influential``, and WAIC's estimate of the same
            log density as ``waic``. ``scores`` sums them up; see it with ``.scores.to_pandas()``.
        """
        from .validation.leave_one_out import loo

        return loo(self._fitted, level, outlier_level, refit, seed, progress)

    def cross_validate(
        self,
        folds: Any = 5,
        *,
        blocks: bool | float = False,
        level: float = 0.95,
        outlier_level: float = 0.98,
        seed: int = 0,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Refit without each fold, as one Dask task each, and score the predictions of that fold.

        Parameters
        ----------
        folds
            A number of random folds; or the name of a variable or dimension, or a DataArray, each of whose
            labels is a fold.
        blocks
            Makes a number of folds spatial. True gives as many compact regions. A distance, in the units
            of a range, gives squares of that side, dealt to the folds at random.
        level, outlier_level, seed, progress
            As for `loo`. The seed also deals the folds.

        Returns
        -------
        xarray.Dataset
            As `loo`, with ``fold`` and ``crps``. After ``max_and_smooth`` the dimension ``scheme`` sets the
            smoothed forecast beside the unsmoothed and the climatological one.
        """
        from .validation.held_out import cross_validate

        return cross_validate(self._fitted, folds, blocks, level, outlier_level, seed, progress)

    def importance_sample(
        self, draws: int = 4000, *, seed: int = 0, progress: bool | None = None
    ) -> xr.DataTree:
        """Draw from the approximation, and resample by Pareto-smoothed weights towards the exact posterior.

        Returns
        -------
        xarray.DataTree
            As `to_arviz`, with one chain. Its ``attrs`` hold ``effective_size``, ``pareto_k`` (trust the
            sample below 0.7) and an estimate of ``log_evidence``; the group ``proposals`` holds the weights.
        """
        from .validation.trees import importance_sample

        return importance_sample(self._fitted, draws, seed, progress)

    def mcmc(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        warmup: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> xr.DataTree:
        """Sample the exact posterior, with the approximation as the proposal (Eidsvik and Rue 2006).

        θ is sampled with the field, unless it is fixed by numbers or by ``integration="mode"``.

        Parameters
        ----------
        draws
            How many to keep of each chain.
        chains
            How many chains to run, each as a Dask task.
        warmup
            The iterations that come first and tune the gradient move; by default 50 and a tenth of ``draws``.

        Returns
        -------
        xarray.DataTree
            As `to_arviz`. Its ``attrs`` hold ``acceptance_rate``, ``gradient_acceptance_rate``, and the worst
            ``r_hat`` and ``effective_size``.
        """
        from .validation.trees import mcmc

        return mcmc(self._fitted, draws, chains, warmup, seed, progress)

    def to_arviz(
        self, draws: int = 1000, *, chains: int = 4, seed: int = 0, progress: bool | None = None
    ) -> xr.DataTree:
        """Independent draws from the fitted approximation, ``draws`` in each chain, in ArviZ's layout.

        Returns
        -------
        xarray.DataTree
            ``posterior`` holds the rows of `summary` and the ``predictor`` at the observations (after
            Max-and-Smooth, each parameter at the groups). Where there is a likelihood for each observation,
            there are also ``log_likelihood``, ``posterior_predictive`` and ``observed_data``.
        """
        from .validation.trees import to_arviz

        return to_arviz(self._fitted, draws, chains, seed, progress)
