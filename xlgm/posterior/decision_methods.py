"""The methods of `Posterior` that turn a map into a decision."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import pandas as pd
import xarray as xr

from .fitted import Fitted
from .query import Wanted
from .targets import lay_out

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from .plots.plotter import Plotter


class DecisionMethods:
    __slots__ = ()
    _fitted: Fitted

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
        derived: Mapping[str, Callable[..., Any]] | None = None,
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
            A file of polygons, a GeoDataFrame or shapely geometries, in any CRS.
        weights
            A variable of the grid or a DataArray on it, such as people in each cell; missing is zero. By
            default each cell's area, in the CRS's units squared, or in km² on longitude and latitude. There
            is a warning if the CRS distorts those areas enough to matter.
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
            As in `predict`. The target must be a grid.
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
        from .decisions.regions import AggregateOptions, aggregate

        layout = lay_out(self._fitted, target, Wanted(terms, derived, noisy=True), at)
        settings = AggregateOptions(
            weights, how, quantity, probability, exceedance, border, at, draws, seed, progress
        )
        table, values = aggregate(self._fitted, layout, regions, settings)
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
        derived: Mapping[str, Callable[..., Any]] | None = None,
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

        layout = lay_out(self._fitted, target, Wanted(terms, derived), at, within)
        settings = ExcursionOptions(probability, quantity, side, simultaneous, draws, seed, progress)
        return excursion(self._fitted, layout, threshold, settings)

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
        from .decisions.criterion import Aim
        from .decisions.surveys import compare_surveys

        aim = Aim(weights, quantity, threshold, target, at, within, seed)
        return compare_surveys(self._fitted, candidates, aim, simulations, progress)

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
        from .decisions.criterion import Aim
        from .decisions.proposals import propose_sites

        aim = Aim(weights, quantity, threshold, target, at, within, seed)
        return propose_sites(self._fitted, count, candidates, aim, progress)

    @property
    def plot(self) -> Plotter:
        """Figures: ``post.plot()``, or one kind such as ``post.plot.mean()``. They need matplotlib."""
        from .plots.plotter import Plotter

        return Plotter(self._fitted, lambda: cast(Any, self).loo())
