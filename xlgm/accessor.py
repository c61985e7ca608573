"""``ds.lgm``. It keeps no state, and forwards to plain functions, which it imports on first use."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from .model.components import Component
    from .model.families import Family
    from .model.joint import Response
    from .model.nonlinear import NonLinear
    from .posterior.posterior import Posterior


@xr.register_dataarray_accessor("lgm")
class RasterAccessor:
    """What a DataArray and a Dataset can both do."""

    def __init__(self, obj: Any) -> None:
        self._obj = obj

    def to_geotiff(self, path: str | os.PathLike[str], **options: Any) -> Path:
        """Write a Cloud Optimized GeoTIFF, with one described band for each 2-D slice.

        The file is north-up, with NaN as nodata, and replaces an earlier one only once it is whole. Lazy
        maps stream to it. With ``resolution`` or ``crs``, and always on a curvilinear grid, each pixel takes
        the cell that holds its centre. The other options are ``dtype``, ``compress``, ``resampling`` (of the
        overviews) and ``progress``.
        """
        from .geo.writers.geotiff import to_geotiff

        return to_geotiff(self._obj, path, **options)

    def to_geopandas(self) -> GeoDataFrame:
        """What lies on the regions, or else on the sites, as a GeoDataFrame that any GIS format takes.

        Each quantile and threshold gets a column, such as ``rate_exceedance_1``. Other dimensions, such as the
        year, repeat the rows, and become a column.
        """
        from .geo.writers.geodataframe import to_geopandas

        return to_geopandas(self._obj)


@xr.register_dataset_accessor("lgm")
class DatasetAccessor(RasterAccessor):
    """Latent Gaussian models for the grid, the sites and the regions of a Dataset."""

    def add_sites(
        self, table: Any, *, x: str | None = None, y: str | None = None, crs: Any = ...
    ) -> xr.Dataset:
        """A copy with the table's columns on the dimension ``site``, reprojected to the grid's CRS.

        Parameters
        ----------
        table
            A path, DataFrame or GeoDataFrame, with a row for each observation.
        x, y
            The coordinate columns; by default the geometry, or the one pair that is named like coordinates.
        crs
            The CRS of those coordinates; by default a GeoDataFrame's own, or else the grid's.
        """
        from .geo.readers.assemble import add_sites

        return add_sites(self._obj, table, x=x, y=y, **({} if crs is ... else {"crs": crs}))

    def add_regions(
        self, polygons: Any, *, table: Any = None, on: str | tuple[str, str] | None = None, crs: Any = None
    ) -> xr.Dataset:
        """A copy with polygons and their columns on the dimension ``region``, reprojected to the grid's CRS.

        The arguments are those of `xlgm.from_regions`. A column whose name is taken is stored as
        ``<name>_in_regions``.
        """
        from .geo.readers.regions import add_regions

        return add_regions(self._obj, polygons, table=table, on=on, crs=crs)

    def fit(
        self,
        formula: str,
        family: Family | str = "gaussian",
        latent: Sequence[Component] | None = None,
        *,
        predictor: NonLinear | None = None,
        population: str | None = None,
        weights: str | None = None,
        coefficient_prior: Any = None,
        method: str = "auto",
        integration: str | Mapping[str, Any] = "auto",
        solver: str = "auto",
        missing: str = "raise",
        seed: int = 0,
        progress: bool | None = None,
    ) -> Posterior:
        """Fit a latent Gaussian model: link(mean) = the formula's terms + the ``latent`` components.

        Parameters
        ----------
        formula
            The response and the fixed effects, as in ``"cases ~ rainfall + np.log1p(access)"``.
        family
            A family such as ``xlgm.Binomial(trials="examined")``, or its name for the defaults.
        latent
            A list of components; by default ``[xlgm.Matern()]``, or ``[xlgm.BYM2()]`` for a response on
            regions. ``[]`` gives a plain GLM.
        predictor
            A `NonLinear` function of coefficients, components and covariates, added to the rest.
        population
            For a response on regions that is fitted at the cells: the variable, such as people in each cell, that
            weighs a polygon's cells; by default their area. Its sum is the exposure of counts that have none.
        weights
            A variable of frequency weights. Each multiplies its row's log likelihood, and none is rescaled.
        coefficient_prior
            One prior, a mapping by coefficient (where a number fixes it), or a ``MultivariateNormal``. The
            default is proper, weak and scaled to the data.
        method
            ``"laplace"``, ``"ep"``, ``"nested"``, or ``"auto"``: Laplace where that is accurate, else EP.
        integration
            Over the hyperparameters: ``"grid"``, ``"ccd"``, ``"importance"``, ``"metropolis"``, ``"mode"``
            (plug-in), ``"auto"``, or a mapping from each hyperparameter to grid values.
        solver
            ``"direct"``, ``"iterative"`` or ``"auto"``.
        missing
            ``"drop"`` leaves out, and counts, observations that lack a covariate or a coordinate.
        seed
            For the steps that are random.
        progress
            Whether to show a progress bar; by default only on long, interactive work.
        """
        from .model.joint import Response
        from .workflows.fit import fit
        from .workflows.options import Options

        response = Response(
            formula, family, latent, population=population, weights=weights, predictor=predictor
        )
        return fit(
            self._obj,
            response,
            coefficient_prior,
            missing,
            Options(integration, solver, seed, progress, method),
        )

    def fit_joint(
        self,
        responses: Mapping[str, Response],
        shared: Sequence[Component] | None = None,
        *,
        coefficient_prior: Any = None,
        method: str = "auto",
        integration: str | Mapping[str, Any] = "auto",
        solver: str = "auto",
        missing: str = "raise",
        seed: int = 0,
        progress: bool | None = None,
    ) -> Posterior:
        """Fit several responses that share latent components, so that each improves the maps of the others.

        Parameters are named ``<response>.<name>``, and quantities ``<response>_<quantity>``.

        Parameters
        ----------
        responses
            A `Response` for each name. Each may be missing where another is not, or lie in a Dataset of its own.
        shared
            The components that all have, each times a loading; by default ``[xlgm.Matern()]``. The first
            response's loadings are 1 and the others' are estimated, unless a `Scaled` says otherwise.
        coefficient_prior
            As in `fit`. A key may be a coefficient of one response (``"zinc.Intercept"``), a coefficient of all
            that have it, or a response.
        method, integration, solver, missing, seed, progress
            As in `fit`.
        """
        from .workflows.fit import fit_joint
        from .workflows.options import Options

        options = Options(integration, solver, seed, progress, method)
        return fit_joint(self._obj, responses, shared, coefficient_prior, missing, options)

    def maximize(
        self,
        formula: str,
        family: Any = "gaussian",
        *,
        replicates: str | Sequence[str] | None = None,
        groups: str | None = None,
        approximation: str = "moments",
        center: bool = True,
        prior: Mapping[str, Any] | None = None,
        dependence: str = "auto",
    ) -> xr.Dataset:
        """The Max step: fit each group on its own, and keep a Gaussian approximation of its likelihood.

        Parameters
        ----------
        formula, family
            The model within one group.
        replicates
            The dimension or dimensions within a group; ``()`` makes each element a group. In a long table,
            the column that says when each row was observed.
        groups
            The column of a long table that names each row's group. Beside ``replicates`` on a dimension, a
            label such as ``"month"`` that splits the replicates and becomes a dimension.
        approximation
            ``"mode"``, or the ``"moments"`` of the normalised likelihood.
        center
            Whether to centre the covariates within each group, where there is an intercept.
        prior
            By parameter, the extra prior of a generalized likelihood.
        dependence
            ``"auto"`` keeps the replicates' ``influence``, with which `smooth` allows for dependence between
            them. ``"none"`` leaves it out.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``covariance`` and ``status`` for each group; lazy if the data are.
        """
        from .workflows.max_step.maximize import maximize

        return maximize(
            self._obj,
            formula,
            family,
            replicates=replicates,
            groups=groups,
            approximation=approximation,
            center=center,
            prior=prior,
            dependence=dependence,
        )

    def smooth(
        self,
        latent: Any = None,
        *,
        covariates: Any = None,
        coefficient_prior: Any = None,
        integration: str | Mapping[str, Any] = "auto",
        solver: str = "auto",
        missing: str = "raise",
        seed: int = 0,
        progress: bool | None = None,
        functions: Mapping[str, Any] | None = None,
        dependence: str = "auto",
    ) -> Posterior:
        """The Smooth step, on the result of `maximize`.

        Parameters
        ----------
        latent
            One list of components for all parameters, or a mapping by parameter. The default is a `Nugget`
            with a component that suits the groups: `Besag` on a grid, `Matern` at sites, `RandomWalk` in time.
            On regions it is `BYM2`, which holds its own nugget.
        covariates
            By parameter, a formula for its mean, such as ``"~ elevation"``; by default a constant.
        coefficient_prior
            As in `fit`, for all parameters or by parameter; by default flat.
        integration, solver, missing, seed, progress
            As in `fit`.
        functions
            By name, the user's own functions or family, if the estimates were read from a file.
        dependence
            With ``"auto"``, the uncertainty allows for replicates that groups share, such as one year's
            weather, and for their serial correlation. ``"none"`` takes all replicates to be independent.
        """
        from .workflows.infer import Options
        from .workflows.report import as_posterior
        from .workflows.smooth import Smoothing, smooth

        options = Options(integration, solver, seed, progress)
        smoothing = Smoothing(latent, covariates, coefficient_prior, missing, options, functions, dependence)
        return as_posterior(smooth(self._obj, smoothing))

    def max_and_smooth(
        self,
        formula: str,
        family: Any = "gaussian",
        latent: Any = None,
        *,
        replicates: str | Sequence[str] | None = None,
        groups: str | None = None,
        approximation: str = "moments",
        center: bool = True,
        prior: Mapping[str, Any] | None = None,
        covariates: Any = None,
        coefficient_prior: Any = None,
        integration: str | Mapping[str, Any] = "auto",
        solver: str = "auto",
        missing: str = "raise",
        seed: int = 0,
        progress: bool | None = None,
        dependence: str = "auto",
    ) -> Posterior:
        """`maximize`, then `smooth` (Hrafnkelsson et al. 2021). The result keeps the data, to cross-validate."""
        from .workflows.infer import Options
        from .workflows.max_and_smooth import max_and_smooth
        from .workflows.report import as_posterior
        from .workflows.smooth import Smoothing

        arguments = {"formula": formula, "family": family, "replicates": replicates, "groups": groups}
        arguments |= {
            "approximation": approximation,
            "center": center,
            "prior": prior,
            "dependence": dependence,
        }
        options = Options(integration, solver, seed, progress)
        smoothing = Smoothing(latent, covariates, coefficient_prior, missing, options, dependence=dependence)
        return as_posterior(max_and_smooth(self._obj, arguments, smoothing))
