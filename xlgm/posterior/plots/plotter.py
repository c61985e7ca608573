"""``post.plot``: its methods forward to plain functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...errors import require_choice
from ..arguments import check_probability
from ..by_response import pooled_checks
from ..effects.effect import effect
from ..fitted import Fitted
from . import diagnostics, effects, parameters, rasters
from .canvas import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plotter:
    """Figures of a posterior. Each takes ``ax``, and returns its axes: a flat array if there are several."""

    def __init__(self, fitted: Fitted, loo: Callable[[], xr.Dataset]) -> None:
        self._fitted, self._loo = fitted, loo

    def __call__(
        self, quantity: str | None = None, *, threshold: float | None = None, ax: Any = None, **options: Any
    ) -> np.ndarray:
        """Maps of the mean and the sd, and with ``threshold`` of its exceedance. Options are those of `mean`.

        After Max-and-Smooth there is a row for each parameter. A fit with no coordinates shows `priors`.
        """
        outcome = self._fitted.outcome
        if not self._fitted.places.dims and options.get("target") is None:
            return self.priors(ax=ax)
        every = quantity is None and outcome.default is None and threshold is None
        statistics = ["mean", "sd", *["exceedance"] * (threshold is not None)]
        quantities: Sequence[str | None] = outcome.main_quantities if every else [quantity]
        return rasters.draw_maps(self._fitted, quantities, statistics, threshold, ax, options)

    def mean(self, quantity: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
        """A map of the posterior mean, with the sites on it.

        Parameters
        ----------
        quantity
            By default the family's own.
        ax
            The axes to draw on; by default those of a new figure.
        **options
            ``sites=False`` hides the sites, and ``regions`` draws the outlines of polygons. ``target``, ``at``,
            ``terms``, ``within`` and ``derived`` are those of `predict`; of several times, the last is shown.
            The rest, such as ``cmap`` and ``vmax``, go to matplotlib.
        """
        return rasters.draw_maps(self._fitted, [quantity], ["mean"], None, ax, options)[0]

    def sd(self, quantity: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
        """A map of the posterior sd. The arguments are those of `mean`."""
        return rasters.draw_maps(self._fitted, [quantity], ["sd"], None, ax, options)[0]

    def exceedance(
        self, threshold: float, quantity: str | None = None, *, ax: Axes | None = None, **options: Any
    ) -> Axes:
        """A map of each cell's probability of exceeding ``threshold``. Other arguments are those of `mean`."""
        return rasters.draw_maps(self._fitted, [quantity], ["exceedance"], threshold, ax, options)[0]

    def effect(
        self,
        variable: str | None = None,
        quantity: str | None = None,
        *,
        component: str | None = None,
        values: Any = None,
        at: Mapping[str, Any] | None = None,
        quantiles: Sequence[float] = (0.025, 0.975),
        rug: bool = True,
        ax: Any = None,
    ) -> Any:
        """`Posterior.effect`: the mean's curve with its band, or the intervals of classes or levels.

        Parameters
        ----------
        variable, component, values, at
            As in `Posterior.effect`. Each combination of the lists in ``at`` has its own colour. Groups are
            ranked by their means, unless they are dates, have a declared order, or are listed in ``values``.
        quantity
            By default the family's own; or a panel for each response or parameter that uses the variable.
        quantiles
            The lowest and the highest bound the band.
        rug
            Whether to mark the observed values below a curve.
        """
        pyplot()
        result = effect(self._fitted, variable, component, values, at, quantiles)
        return effects.draw_effect(result, quantity, values is not None, rug, ax)

    def priors(self, names: str | Sequence[str] | None = None, *, ax: Any = None) -> np.ndarray:
        """Prior and posterior densities of the named parameters; by default of the hyperparameters."""
        return parameters.draw_priors(self._fitted, names, ax)

    def theta(self, x: str | None = None, y: str | None = None, *, ax: Axes | None = None) -> Axes:
        """The joint posterior of two hyperparameters, by default the first two, smoothed from the θ points."""
        return parameters.draw_theta(self._fitted, x, y, ax)

    def correlation(
        self, component: str | None = None, *, probability: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """A field's correlation against distance, with its credible band; by default the first field's."""
        probability = check_probability("probability", probability)
        return parameters.draw_correlation(self._fitted, component, probability, ax)

    def pit(self, checks: xr.Dataset | None = None, *, bins: int = 10, ax: Axes | None = None) -> Axes:
        """The histogram of the PIT in ``checks``, which is by default ``loo()``. It is flat if calibrated."""
        return diagnostics.draw_pit(self._checks(checks), bins, ax)

    def residuals(self, checks: xr.Dataset | None = None, *, ax: Any = None) -> np.ndarray:
        """The PIT's normal scores: against the normal, against the prediction, and on a map if there is one."""
        return diagnostics.draw_residuals(self._fitted, self._checks(checks), ax)

    def variogram(
        self,
        parameter: str | None = None,
        *,
        bins: int = 15,
        max_distance: float | None = None,
        seed: int = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """`Posterior.variogram`, with its band. Of several parameters, responses or parts, by default the first."""
        from ..validation.variogram import variogram

        pyplot()
        fitted = self._fitted
        if blocks := {block.predictors[0].prefix[:-1]: block for block in fitted.blocks}:
            require_choice("parameter", name := parameter or next(iter(blocks)), blocks)
            fitted, parameter = blocks[name], None
        return diagnostics.draw_variogram(variogram(fitted, bins, max_distance, seed), parameter, ax)

    def smoothing(self, parameter: str | None = None, *, ax: Any = None, **style: Any) -> np.ndarray:
        """After Max-and-Smooth, a parameter's raw estimates beside the smoothed ones, on one scale."""
        return rasters.draw_smoothing(self._fitted, parameter, ax, style)

    def _checks(self, checks: xr.Dataset | None) -> xr.Dataset:
        pyplot()
        return pooled_checks(self._loo() if checks is None else checks)
