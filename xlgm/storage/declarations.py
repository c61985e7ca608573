"""Priors, components, approximations, families and footprints, under the kinds and keys that store them.

These are the only classes that a file can have built. All are frozen dataclasses that check their arguments.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..model import approximations, components, families, priors
from ..model.blocks.footprints import Footprint, PolygonFootprint, WindowFootprint
from ..model.families.point_process import EventsAndAreas, PointProcess
from ..model.joint import Scaled
from ..model.neighbours import RegionGraph, StatedNeighbours
from ..model.spline_basis import CubicAxis, CyclicAxis, SplineBasis
from ..model.water import Water
from .record import OPTIONAL_KEYS


class StoredClass(NamedTuple):
    """A class, and the name of its field for each stored key."""

    make: type
    fields: Mapping[str, str]


def _public(make: type, arguments: str = "") -> StoredClass:
    """The keys of a public class are its constructor's arguments, which keep their names."""
    return StoredClass(make, {name: name for name in arguments.split()})


def _internal(make: type, **fields: str) -> StoredClass:
    """To rename a field of an internal class, change the text here and keep the keyword."""
    return StoredClass(make, fields)


_COMPONENT = "name sd by"
_FIELD = f"{_COMPONENT} over anisotropy approximation"
_VARYING = "sd_by range_by sd_slope range_slope sd_center range_center"

DECLARATIONS = {
    "prior_flat": _public(priors.Flat, "on"),
    "prior_uniform": _public(priors.Uniform, "low high on"),
    "prior_normal": _public(priors.Normal, "mean sd on"),
    "prior_log_normal": _public(priors.LogNormal, "mean sd on"),
    "prior_exponential": _public(priors.Exponential, "rate on"),
    "prior_gamma": _public(priors.Gamma, "shape rate on"),
    "prior_log_gamma": _public(priors.LogGamma, "shape rate on"),
    "prior_inverse_gamma": _public(priors.InverseGamma, "shape scale on"),
    "prior_pc_sd": _public(priors.PCSd, "upper probability on"),
    "prior_pc_range": _public(priors.PCRange, "lower probability on"),
    "prior_pc_range_mixture": _internal(
        priors.PCRangeMixture, shortest="shortest", longest="longest", probability="probability", on="on"
    ),
    "prior_pc_correlation": _internal(priors.PCCorrelation, step="step", on="on"),
    "prior_multivariate_normal": _public(priors.MultivariateNormal, "mean precision"),
    "component_iid": _public(components.IID, f"{_COMPONENT} variable"),
    "component_ar1": _public(components.AR1, f"{_COMPONENT} variable rho replicate"),
    "component_random_walk": _public(components.RandomWalk, f"{_COMPONENT} variable order replicate period"),
    "component_spline": _public(components.Spline, f"{_COMPONENT} covariates period basis"),
    "spline_basis": _internal(
        SplineBasis, axes="axes", levels="levels", bends="bends", centres="centres", lines="lines"
    ),
    "spline_axis_cubic": _internal(CubicAxis, start="start", width="width", knots="knots"),
    "spline_axis_cyclic": _internal(CyclicAxis, period="period", harmonics="harmonics"),
    "component_nugget": _public(components.Nugget, f"{_COMPONENT} ratio"),
    "component_besag": _public(components.Besag, f"{_COMPONENT} over boundary neighbours"),
    "component_bym2": _public(components.BYM2, f"{_COMPONENT} over share neighbours"),
    "component_matern": _public(components.Matern, f"{_FIELD} nu range barrier within {_VARYING}"),
    "component_exponential": _public(components.Exponential, f"{_FIELD} scale"),
    "component_spherical": _public(components.Spherical, f"{_FIELD} range"),
    "neighbours_stated": _internal(StatedNeighbours, first="first", second="second", size="size", ids="ids"),
    "neighbours_graph": _internal(RegionGraph, polygons="packed", pairs="pairs", rule="rule"),
    "water": _internal(Water, shape="shape", crs="crs", inside="inside", margin="margin"),
    "approximation_circulant": _public(approximations.Circulant),
    "approximation_spde": _public(approximations.SPDE, "resolution"),
    "approximation_vecchia": _public(approximations.Vecchia, "neighbours"),
    "approximation_full_scale": _public(approximations.FullScale, "knots taper placement"),
    "approximation_predictive_process": _public(approximations.PredictiveProcess, "knots placement"),
    "approximation_tapered": _public(approximations.Tapered, "taper"),
    "approximation_fitted_spde": _internal(
        approximations.FittedSPDE,
        resolution="resolution",
        practical_range="practical_range",
        within_cells="within_cells",
        ripple="ripple",
    ),
    "approximation_fitted_vecchia": _internal(
        approximations.FittedVecchia, neighbours="neighbours", theta="theta", order="order", graph="graph"
    ),
    "family_gaussian": _public(families.Gaussian, "sd link"),
    "family_student_t": _public(families.StudentT, "scale df link"),
    "family_gev": _public(families.GEV, "scale shape link"),
    "family_gamma": _public(families.Gamma, "cv link"),
    "family_beta": _public(families.Beta, "dispersion link"),
    "family_binomial": _public(families.Binomial, "trials link"),
    "family_beta_binomial": _public(families.BetaBinomial, "trials dispersion link"),
    "family_poisson": _public(families.Poisson, "exposure link"),
    "family_negative_binomial": _public(families.NegativeBinomial, "exposure dispersion link"),
    "family_zero_inflated_poisson": _public(families.ZeroInflatedPoisson, "exposure inflation link"),
    "family_zero_inflated_negative_binomial": _public(
        families.ZeroInflatedNegativeBinomial, "exposure inflation dispersion link"
    ),
    "family_hurdle": _public(families.Hurdle, "presence slope cv reference link"),
    "family_tweedie": _public(families.Tweedie, "dispersion power link"),
    "family_log_normal": _public(families.LogNormal, "sd link"),
    "family_censored": _public(families.Censored, "family below above"),
    "family_zero_truncated": _internal(families.ZeroTruncated, counts="counts"),
    "family_point_process": _public(PointProcess, "window effort overdispersion"),
    "family_events_and_areas": _internal(
        EventsAndAreas, exposure="exposure", link="link", log_effort="log_effort", description="description"
    ),
    "family_delta": _public(families.Delta, "positive formula latent"),
    "scaled": _public(Scaled, "name loading"),
    "footprint_polygons": _internal(
        PolygonFootprint, population="population", gives_exposure="gives_exposure"
    ),
    "footprint_points": _internal(Footprint),
    "footprint_window": _internal(WindowFootprint),
}

#: A subclass of one of these classes is the user's own, and has no kind.
KIND_OF_CLASS = {stored.make: kind for kind, stored in DECLARATIONS.items()}


def arguments_of(declaration: Any) -> dict[str, Any]:
    """By stored key."""
    fields = DECLARATIONS[KIND_OF_CLASS[type(declaration)]].fields
    arguments = {key: getattr(declaration, field) for key, field in fields.items()}
    optional = OPTIONAL_KEYS.get(KIND_OF_CLASS[type(declaration)], ())
    return {key: value for key, value in arguments.items() if value is not None or key not in optional}


def declare(kind: str, arguments: Mapping[str, Any]) -> Any:
    """The inverse of `arguments_of`. An argument that is left out takes its default."""
    make, fields = DECLARATIONS[kind]
    return make(**{fields[key]: value for key, value in arguments.items()})


def declare_users_class(name: str, arguments: Mapping[str, Any], functions: Mapping[str, Any]) -> Any:
    if name not in functions:
        raise InputError(
            f"The fit uses your own class {name}, and code is not stored. Pass functions={{{name!r}: {name}}}."
        )
    return functions[name](**arguments)
