"""The result of every fit. Its methods forward to plain functions, one module for each topic."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from . import display, maps, summaries
from . import draws as drawing
from .decision_methods import DecisionMethods
from .fitted import Fitted
from .query import Wanted
from .targets import lay_out
from .validation_methods import ValidationMethods

Derived = Mapping[str, Callable[..., Any]] | None


class Posterior(ValidationMethods, DecisionMethods):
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
        return display.log_evidence(self._fitted)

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
        layout = lay_out(self._fitted, target, Wanted(terms, derived, observation), at, within)
        return maps.predict(self._fitted, layout, quantiles, exceedance, chunks, progress)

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
        layout = lay_out(self._fitted, target, Wanted(terms, derived, observation), at, within)
        return drawing.sample(self._fitted, layout, draws, seed, progress)

    def save(self, path: str | os.PathLike[str], *, grid: bool = True) -> Path:
        """Write one NetCDF file, which `xlgm.load` opens. An earlier file is replaced only by a whole one.

        Parameters
        ----------
        grid
            Whether to keep the fitted grid's variables, so that ``predict()`` needs no target.
        """
        from .save import save

        return save(self._fitted, path, grid)
