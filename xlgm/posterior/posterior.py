"""The result of every fit. Its methods forward to plain functions, one module for each topic."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ..errors import InputError, require_choice
from . import display, maps, summaries
from . import draws as drawing
from .by_response import drawn_together
from .estimand import Request
from .fitted import Fitted
from .targets import read_target

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from .plots.plotter import Plotter
    from .validation.health import Health

Derived = Mapping[str, Callable[..., Any]] | None


class Posterior:
    """An immutable posterior: a mixture, over the hyperparameters θ, of Gaussian latent fields."""

    __slots__ = ("_fitted",)
    _fitted: Fitted

    def __init__(self, fitted: Fitted) -> None:
        object.__setattr__(self, "_fitted", fitted)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Posterior is immutable.")

    def __reduce__(self) -> tuple[type, tuple[Fitted]]:
        return Posterior, (self._fitted,)

    def __repr__(self) -> str:
        return display.as_text(self._fitted, self.summary())

    def _repr_html_(self) -> str:
        return display.as_html(self._fitted, self.summary())

    def response(self, name: str) -> Posterior:
        """One response of a joint model, as a posterior of its own with all that the others say of it.

        Its quantities have no prefix, its ``"sites"`` are its own, and ``cross_validate`` leaves out its rows alone.
        """
        if not self._fitted.responses:
            raise InputError("response() picks one response of ds.lgm.fit_joint, and this fit has only one.")
        require_choice("name", name, self._fitted.responses)
        return Posterior(self._fitted.responses[name])

    def summary(self) -> pd.DataFrame:
        """A row for each coefficient and estimated hyperparameter.

        The columns are ``mean``, ``sd``, and the 2.5%, 50% and 97.5% quantiles ``lower``, ``median`` and
        ``upper``. Under ``integration="mode"`` a hyperparameter has no spread, and shows NaN for it.
        """
        return summaries.summary(self._fitted)

    def marginal(self, name: str) -> xr.DataArray:
        """The posterior density of a coefficient or hyperparameter, on a dimension of that name."""
        return summaries.marginal(self._fitted, name)

    @property
    def theta(self) -> xr.Dataset:
        """The θ points on the dimension ``point``: each hyperparameter, ``weight`` and ``log_likelihood``."""
        return summaries.theta_points(self._fitted)

    @property
    def log_evidence(self) -> float:
        """log p(y), with all its constants.

        It is conditional on θ under ``integration="mode"``, that of the estimates after the Smooth step,
        and holds up to a constant under improper priors. The repr says which.
        """
        return self._fitted.log_evidence

    def predict(
        self,
        target: Any = None,
        *,
        quantiles: Sequence[float] = (),
        exceedance: Sequence[float] | Mapping[str, Sequence[float]] = (),
        at: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        within: Any = None,
        derived: Derived = None,
        observation: bool = False,
        chunks: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Posterior statistics of each quantity, as variables named ``<quantity>_<statistic>``.

        They are those of the mixture over θ, and of the transformed variable.

        Parameters
        ----------
        target
            Nothing for the fitted grid, ``"sites"`` for the observations, another Dataset in any CRS, or a
            table laid out as the sites' was.
        quantiles
            Probabilities, which become the dimension ``quantile``.
        exceedance
            Thresholds for the family's quantity (dimension ``threshold``), or a mapping from any quantity
            to its thresholds (dimension ``<quantity>_threshold``).
        at
            Values for variables, in place of the target's. A list of values becomes a dimension.
        terms
            Which of ``"fixed"`` and the components to sum. A nugget or an unnamed group's effect that is
            listed here takes a new random value; otherwise maps leave it out.
        within
            Polygons, outside which the result is NaN.
        derived
            Further quantities, as functions whose arguments name quantities.
        observation
            Whether to add ``observation``: a new measurement, with its noise.
        chunks
            Makes the result lazy, in tiles of this size. It is also lazy when the target is.
        progress
            Whether to show a progress bar; by default only on long, interactive work.
        """
        request = Request(terms, derived, observation)
        return maps.predict_at(
            self._fitted, target, request, at, within, quantiles, exceedance, chunks, progress
        )

    def sample(
        self,
        draws: int,
        target: Any = None,
        *,
        seed: int = 0,
        at: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        within: Any = None,
        derived: Derived = None,
        observation: bool = False,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Joint draws of each quantity on the dimension ``draw``. Other arguments are those of `predict`."""
        fitted = drawn_together(self._fitted, target, "sample()")
        layout = read_target(fitted, target, Request(terms, derived, observation), at, within)
        return drawing.sample(fitted, layout, draws, seed, progress)

    def effect(
        self,
        variable: str | None = None,
        *,
        component: str | None = None,
        values: Any = None,
        at: Mapping[str, Any] | None = None,
        quantiles: Sequence[float] = (0.025, 0.975),
    ) -> xr.Dataset:
        """The prediction along one variable, or the effect of each level of one component.

        Along a variable, the other covariates are held at ``at`` or else at typical values: the median, or the
        commonest class. Spatial components, nuggets and the effects of groups that are not named are zero.

        Parameters
        ----------
        variable
            A variable of the formula, of a component or of a non-linear predictor. All terms that use it count.
        component
            In place of a variable, the name of a component that is not spatial, such as an `IID` or an `AR1`.
            Its ``by`` is 1, and its ``replicate`` is a further dimension.
        values
            Where to evaluate it. By default the fitted classes or levels, or 100 steps across the fitted range.
        at
            Values for the other variables. A list of values becomes a dimension.
        quantiles
            Probabilities, which become the dimension ``quantile``.

        Returns
        -------
        xarray.Dataset
            On a dimension named after the variable: the variables of `predict`, or for a component
            ``effect_mean``, ``effect_sd`` and ``effect_quantile``. The values held are scalar coordinates.
        """
        from .effects.effect import effect

        return effect(self._fitted, variable, component, values, at, quantiles).results

    def aggregate(
        self,
        regions: Any,
        *,
        weights: str | xr.DataArray | None = None,
        how: str = "mean",
        quantity: str | None = None,
        probability: float = 0.95,
        exceedance: float | Sequence[float] = (),
        border: str = "area",
        target: Any = None,
        at: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        derived: Derived = None,
        draws: int = 1000,
        seed: int = 0,
        return_draws: bool = False,
        progress: bool | None = None,
    ) -> Any:
        """Each polygon's weighted mean or total of a quantity, from joint draws of the whole grid.

        A cell's weight goes to the polygons by the exact share of its area in each. The quantity is averaged
        over the nugget and over the effects of groups that the grid does not name, so that totals are unbiased.
        One seed gives one set of fields whatever the polygons, so nested levels add up draw by draw.

        Parameters
        ----------
        regions
            A file of polygons, a GeoDataFrame or shapely geometries, in any CRS; ``"regions"`` for the
            Dataset's own; or a column of those, by which they are merged. Polygons that were fitted at the cells
            keep their own nuggets, if they cover all that is asked for.
        weights
            A variable of the grid or a DataArray on it, such as people in each cell; missing is zero. By
            default the fit's ``population``; for a fit on regions, its exposure or trials; or else the area, in
            the CRS's units squared, or in km² on longitude and latitude.
            There is a warning if the CRS distorts those areas enough to matter.
        how
            ``"mean"``, or ``"total"`` for the sum of weight × quantity.
        quantity
            By default the family's own. After Max-and-Smooth it must be named.
        probability
            That of the interval from ``lower`` to ``upper``.
        exceedance
            Thresholds for the polygon's figure. Each adds a column such as ``exceedance_0.3``.
        border
            ``"area"`` leaves unassigned the part of a cell that lies in no polygon. ``"full"`` shares all of
            such a cell's weight among the polygons that touch it.
        target, at, terms, derived
            As in `predict`. The target is a grid, or for a response on regions may be those.
        draws, seed
            How many joint draws to make, and from which seed.
        return_draws
            Whether to return ``(table, draws)``, the latter a DataArray on ``draw``, ``region`` and any times.

        Returns
        -------
        geopandas.GeoDataFrame
            The regions' own columns and CRS, with a row for each region and time: ``mean``, ``sd``, ``lower``,
            ``median`` and ``upper``; the ``weight`` that those rest on; ``share_predicted``, the share of the
            region's weight on cells with a prediction; and ``share_on_grid``, of its area.
            ``attrs["unassigned"]`` is the share of the grid's weight that no region gets.
        """
        from .decisions.region_table import AggregateOptions
        from .decisions.regions import aggregate

        of_map = target, at, terms, derived
        settings = AggregateOptions(
            weights, how, quantity, probability, exceedance, border, *of_map, draws, seed, progress
        )
        table, values = aggregate(self._fitted, regions, settings)
        return (table, values) if return_draws else table

    def excursion(
        self,
        threshold: float,
        *,
        probability: float = 0.95,
        quantity: str | None = None,
        side: str = "above",
        simultaneous: bool = False,
        target: Any = None,
        at: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        within: Any = None,
        derived: Derived = None,
        draws: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The region that exceeds a threshold everywhere at once (Bolin and Lindgren 2015).

        Parameters
        ----------
        threshold
            On the scale of the quantity.
        probability
            The joint probability that the statement holds in every cell of the region.
        quantity
            By default the family's own. After Max-and-Smooth it must be named.
        side
            ``"above"`` or ``"below"``.
        simultaneous
            Whether one statement covers all times together. By default each time has its own.
        target, at, terms, within, derived
            As in `predict`.
        draws, seed
            How many joint draws to make, by default 100 / (1 − probability), and from which seed.

        Returns
        -------
        xarray.Dataset
            ``region`` is 1 inside and 0 outside. ``excursion_function`` gives the region of any other
            probability, as the cells where it is at least that; ``marginal_probability`` is each cell's own.
            ``contour_band`` is 1 where the threshold's contour may lie: outside it all cells at once are on
            their likelier side. ``contour_function`` is below the probability within the band.
        """
        from .decisions.excursions import ExcursionOptions, excursion

        fitted = drawn_together(self._fitted, target, "excursion()")
        layout = read_target(fitted, target, Request(terms, derived), at, within)
        settings = ExcursionOptions(probability, quantity, side, simultaneous, draws, seed, progress)
        return excursion(fitted, layout, threshold, settings)

    def design(
        self,
        candidates: Any,
        *,
        weights: str | xr.DataArray | None = None,
        quantity: str | None = None,
        threshold: float | None = None,
        target: Any = None,
        at: Mapping[str, Any] | None = None,
        within: Any = None,
        simulations: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The integrated prediction variance that each planned survey is expected to leave.

        The criterion is Σⱼ wⱼ E Var(xⱼ | y, new data) over the map's cells, with weights that sum to 1. The
        expectation is over the data not yet seen, which also reweigh the hyperparameters.

        Parameters
        ----------
        candidates
            A planned survey, laid out as the sites' table was, without the response; or a mapping from names
            to several. It needs what an observation needs, such as its trials.
        weights
            As in `aggregate`; by default each cell's area.
        quantity
            Whose variance counts. By default the ``predictor``, or with ``threshold`` the family's quantity.
            After Max-and-Smooth it must be named, and each candidate is a new station of typical precision.
        threshold
            Makes the criterion the variance p (1 − p) of whether the quantity exceeds it.
        target, within
            The map, as in `predict`.
        at
            Values for the map's variables, and for those that the candidates lack: ``{"examined": 30}``.
        simulations, seed
            How many sets of new data to average over, by default from 400 for a small survey down to 24 for
            a large one, and from which seed.

        Returns
        -------
        pandas.DataFrame
            A row for each survey: its ``sites``, the ``current_variance``, the ``expected_variance`` with its
            ``monte_carlo_error``, and the ``reduction`` as a share.
        """
        from .decisions.criterion import DesignOptions
        from .decisions.surveys import compare_surveys

        options = DesignOptions(weights, quantity, threshold, target, at, within, seed)
        return compare_surveys(self._fitted, candidates, options, simulations, progress)

    def propose_sites(
        self,
        count: int,
        *,
        candidates: Any = None,
        weights: str | xr.DataArray | None = None,
        quantity: str | None = None,
        threshold: float | None = None,
        target: Any = None,
        at: Mapping[str, Any] | None = None,
        within: Any = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> GeoDataFrame:
        """The next sites to observe, each the one that most lowers the criterion of `design`.

        Parameters
        ----------
        count
            How many sites to choose.
        candidates
            A table of the sites that could be visited. By default a sample of the map's cells.
        at
            As in `design`. Trials or an exposure that nothing gives are the median of the fitted ones.
        weights, quantity, threshold, target, within, seed
            As in `design`.

        Returns
        -------
        geopandas.GeoDataFrame
            The sites in the order chosen, as points in the fit's CRS, ready for `design`. ``reduction`` is a
            first-order estimate of the share of the criterion that the sites up to each one remove.
        """
        from .decisions.criterion import DesignOptions
        from .decisions.proposals import propose_sites

        options = DesignOptions(weights, quantity, threshold, target, at, within, seed)
        return propose_sites(self._fitted, count, candidates, options, progress)

    @property
    def plot(self) -> Plotter:
        """Figures: ``post.plot()``, or one kind such as ``post.plot.mean()``. They need matplotlib."""
        from .plots.plotter import Plotter

        return Plotter(self._fitted, self.loo)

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
        from .validation.scores import Scorer

        scorer = Scorer(level, outlier_level, with_crps=True)
        return cross_validate(self._fitted, folds, blocks, scorer, seed, progress)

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

    def save(self, path: str | os.PathLike[str], *, grid: bool = True) -> Path:
        """Write one NetCDF file, which `xlgm.load` opens. An earlier file is replaced only by a whole one.

        Parameters
        ----------
        grid
            Whether to keep the fitted grid's variables, so that ``predict()`` needs no target.
        """
        from .save import save

        return save(self._fitted, path, grid)
