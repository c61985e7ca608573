"""The Smooth step: the Max step's estimates as Gaussian data (Hrafnkelsson et al. 2021)."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError, describe_rows, list_some, require_choice, suggest
from ..geo.crs import embed
from ..inference.max_step.results import Status
from ..inference.method import Given
from ..model.coefficients import coefficient_prior as resolve_coefficient_prior
from ..model.components import (
    Besag,
    Component,
    Matern,
    Nugget,
    RandomWalk,
    Scales,
    as_components,
    hyperparameters_of,
)
from ..model.design import Design
from ..model.estimates import PARAMETER_DIMS, GroupModel, read_estimates
from ..model.formula import Formula, parse_formula
from ..model.hyperparameters import ThetaSpace
from ..model.observations import (
    Observations,
    freeze_design,
    ordered_sizes,
    read_rows,
    require_complete,
    without_repeated_cells,
)
from ..model.predictor import LinearPredictor
from ..model.priors import Flat
from ..model.variables import Places, flatten, snapshot
from ..parallel import compute, map_tasks, worker_count
from ..posterior.fitted import Fitted, Part
from ..posterior.group_outcome import GroupIndex, GroupOutcome, as_identifiers
from ..solvers import blocks
from ..solvers.interface import Pseudo
from .infer import Options, infer

# Correlations below this, in every group, are rounding.
_UNCORRELATED = 1e-7
_ORDERED = re.compile(r"time|year|month|week|day|date|step|lead|^t$", re.IGNORECASE)
_UNORDERED = re.compile(
    r"station|site|group|categor|class|member|model|region|species|(^|_)id$", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The arguments of the Smooth step."""

    latent: Any
    covariates: Any
    coefficient_prior: Any
    missing: str
    options: Options
    functions: Mapping[str, Any] | None = None


class _Parameter(NamedTuple):
    name: str
    formula: Formula
    components: tuple[Component, ...]
    coefficient_prior: Any


def smooth(estimates: xr.Dataset, settings: Smoothing) -> Fitted:
    require_choice("missing", settings.missing, ("raise", "drop"))
    model = read_estimates(estimates, functions=settings.functions)
    if not model.group_dims:
        raise InputError("There is only one group, so there is nothing to smooth over.")
    places = Places.of(estimates).where_lies("status")
    sizes = ordered_sizes([estimates["status"].variable], places)
    parameters = _parameters(model, settings, places, sizes)
    results = [name for name in ("estimate", "covariance", "status", "centre") if name in estimates]
    estimates = snapshot(estimates.assign(compute(estimates[results])[0]))
    if estimates["status"].dtype.kind == "f":
        # Groups that the user has masked have no status left, and count as having no data.
        estimates["status"] = (
            estimates["status"].fillna(Status.NO_DATA.value).astype(np.int8, keep_attrs=True)
        )
    places = replace(places, ds=estimates)
    data = _read_groups(places, sizes, parameters, settings.missing)
    designs, data = _designs(parameters, data, settings.missing)
    values, covariances = read_pseudo_data(estimates, data)
    predictors = [
        _predictor(*each) for each in zip(parameters, designs, values, blocks.diagonal(covariances))
    ]
    sets = _independent_sets(covariances)
    jobs = [([predictors[i] for i in each], values[each], covariances[np.ix_(each, each)]) for each in sets]
    # Workers have no use for the Dataset, only for its grid.
    shared = replace(data, places=replace(places, ds=xr.Dataset())), settings.options
    if len(jobs) > 1 and worker_count() <= len(jobs) and data.rows.size > 5_000:
        parts = map_tasks(_smooth_set, shared, jobs, label="Smoothing", progress=settings.options.progress)
    else:
        parts = [_smooth_set(shared, job) for job in jobs]
    return Fitted(tuple(parts), group_outcome(model, data, np.argsort(np.concatenate(sets)).tolist()), data)


def group_outcome(model: GroupModel, data: Observations, order: Sequence[int]) -> GroupOutcome:
    places, sizes, centres = data.places, data.sizes, None
    if model.centres is not None:
        centres = places.ds["centre"].transpose(*sizes, ...).values.reshape(math.prod(sizes.values()), -1)
    return GroupOutcome(
        replace(model, centres=None),
        order,
        _group_index(model, places, sizes),
        data.index,
        centres,
        flatten(places.ds["status"].variable, sizes),
    )


def _by_parameter(argument: str, given: Any, model: GroupModel) -> list[Any]:
    """One value for all parameters, or a mapping by a parameter's name in either spelling."""
    names = as_identifiers(model.parameters)
    if not isinstance(given, Mapping):
        return [given] * len(names)
    for name in given:
        if name not in names and name not in model.parameters:
            raise InputError(f"{argument} names {name!r}, which is no parameter. {suggest(name, names)}")
    return [given.get(name, given.get(spelt)) for name, spelt in zip(names, model.parameters)]


def _parameters(
    model: GroupModel, settings: Smoothing, places: Places, sizes: Mapping[str, int]
) -> list[_Parameter]:
    parameters, prefixes = [], tuple(f"{name}." for name in as_identifiers(model.parameters))
    for name in settings.options.integration if isinstance(settings.options.integration, Mapping) else ():
        if not str(name).startswith(prefixes):
            raise InputError(f"integration names {name!r}, which starts with none of {list_some(prefixes)}.")
    given = (
        _by_parameter(each, getattr(settings, each), model)
        for each in ("latent", "covariates", "coefficient_prior")
    )
    for name, latent, text, prior in zip(as_identifiers(model.parameters), *given):
        formula = parse_formula("1" if text is None else text, places.names)
        if formula.response is not None and formula.response.expr != name:
            raise InputError(
                f"The covariates of {name!r} take no response: write '~ elevation', not {text!r}."
            )
        components = as_components(default_latent(model, places, sizes) if latent is None else latent)
        named = tuple(replace(each, name=f"{name}.{each.name}") for each in components)
        parameters.append(_Parameter(name, formula, named, Flat() if prior is None else prior))
    return parameters


def default_latent(model: GroupModel, places: Places, sizes: Mapping[str, int]) -> list[Component]:
    ordered = [
        dim for dim in sizes if dim not in places.dims and sizes[dim] > 1 and _is_ordered(places.ds, dim)
    ]
    if model.groups:
        ordered = [name for name in model.groups if _is_ordered(places.ds, name, by_name_only=True)]
    walk = RandomWalk(ordered[0]) if len(ordered) == 1 else None
    if places.dims:
        return [(Besag if places.on_grid else Matern)(over=walk), Nugget()]
    return [walk, Nugget()] if walk else [Nugget()]


def _is_ordered(ds: xr.Dataset, name: str, by_name_only: bool = False) -> bool:
    """Dates are ordered, and so are numbers, unless their name says that they are only labels."""
    values = ds[name].values
    if values.dtype.kind in "mM" or hasattr(values.flat[0], "calendar"):
        return True
    numbered = name in ds.variables and not by_name_only and not _UNORDERED.search(name)
    return values.dtype.kind in "fiu" and (numbered or bool(_ORDERED.search(name)))


def _read_groups(
    places: Places, sizes: Mapping[str, int], parameters: Sequence[_Parameter], missing: str
) -> Observations:
    components = [each for parameter in parameters for each in parameter.components]
    needed = [name for parameter in parameters for name in parameter.formula.variables]
    needed += [name for each in components for name in each.variables]
    data = read_rows(places, sizes, needed, "a group", [each.group for each in components])
    status = flatten(places.ds["status"].variable, sizes)
    estimated = (status == 0) & flatten(places.ds["estimate"].notnull().all("parameter").variable, sizes)
    if not estimated.any():
        meanings = places.ds["status"].attrs.get("flag_meanings", "").split()
        causes = [meanings[int(code)] for code in np.unique(status) if 0 < code < len(meanings)]
        raise InputError(
            f"No group has an estimate, so there is nothing to smooth. Their status: {list_some(causes)}."
        )
    data = data.subset(estimated, "no estimate")
    first = flatten(places.ds["estimate"].isel(parameter=0).variable, sizes)[data.index]
    data = without_repeated_cells(data, [first])
    return require_complete(data, needed, any(each.spatial for each in components), missing)


def _designs(
    parameters: Sequence[_Parameter], data: Observations, missing: str
) -> tuple[list[Design], Observations]:
    frozen = [freeze_design(each.formula, data, missing) for each in parameters]
    fewest = min((found for _, found in frozen), key=lambda found: found.rows.size)
    return (
        ([design for design, _ in frozen], data) if fewest is data else _designs(parameters, fewest, missing)
    )


def read_pseudo_data(estimates: xr.Dataset, data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The fitted groups' estimates (parameters, groups) and covariances (parameters, parameters, groups)."""
    count = estimates.sizes["parameter"]
    values = (
        estimates["estimate"].transpose("parameter", *data.sizes).values.reshape(count, -1)[:, data.index]
    )
    covariances = (
        estimates["covariance"].transpose(*PARAMETER_DIMS, *data.sizes).values.reshape(count, count, -1)
    )
    covariances = covariances[:, :, data.index].astype(float)
    usable = np.isfinite(values).all(axis=0) & np.isfinite(covariances).all(axis=(0, 1))
    usable &= (blocks.diagonal(blocks.root(np.nan_to_num(covariances, posinf=0, neginf=0))) > 0).all(axis=0)
    if not usable.all():
        raise InputError(
            f"The covariance is not positive definite in {describe_rows(~usable, data.index)}, whose status is 0. "
            "Give those groups another status to leave them out."
        )
    return values.astype(float), covariances


def _predictor(
    parameter: _Parameter, design: Design, values: np.ndarray, variances: np.ndarray
) -> LinearPredictor:
    # Estimates that say almost nothing must not set the scale.
    weights = 1 / (variances + 4 * np.median(variances))
    centred = values - design.fitted.offset
    level = float(np.average(centred, weights=weights))
    spread = math.sqrt(max(np.average((centred - level) ** 2, weights=weights), np.median(variances) / 4))
    prior = resolve_coefficient_prior(
        parameter.coefficient_prior, design.names, design.fitted.matrix, weights, level, spread
    )
    return LinearPredictor(design, prior, parameter.components, spread, f"{parameter.name}.")


def _independent_sets(covariances: np.ndarray) -> list[np.ndarray]:
    from scipy.sparse.csgraph import connected_components

    sds = np.sqrt(blocks.diagonal(covariances))
    count, labels = connected_components(
        (np.abs(covariances) > _UNCORRELATED * sds * sds[:, None]).any(axis=2)
    )
    return [np.flatnonzero(labels == each) for each in range(count)]


def as_data(values: np.ndarray, covariances: np.ndarray) -> Given:
    """Estimates with known covariances, as pseudo-observations with their normalising constant."""
    inverse = blocks.inverse_of_root(blocks.root(covariances))
    constant = np.log(blocks.diagonal(inverse)).sum() - values.size / 2 * math.log(2 * math.pi)
    return Given(
        Pseudo(values, np.zeros_like(values), blocks.product(blocks.transposed(inverse), inverse)),
        float(constant),
    )


def _smooth_set(
    shared: tuple[Observations, Options], job: tuple[list[LinearPredictor], np.ndarray, np.ndarray]
) -> Part:
    (data, options), (predictors, values, covariances) = shared, job
    space = ThetaSpace(
        hyperparameter
        for each in predictors
        for hyperparameter in hyperparameters_of(each.components, Scales(data.rows, each.spread))
    )
    if isinstance(options.integration, Mapping):
        prefixes = tuple(each.prefix for each in predictors)
        own = {name: grid for name, grid in options.integration.items() if name.startswith(prefixes)}
        options = replace(options, integration=own)
    return infer(predictors, space, as_data(values, covariances), data, options)


def _group_index(model: GroupModel, places: Places, sizes: Mapping[str, int]) -> GroupIndex:
    ds, stations = places.ds, None
    labels = {dim: {dim: ds[dim].values} for dim in sizes if dim not in places.dims}
    if model.groups:
        labels[next(iter(sizes))] = {name: ds[name].values for name in model.groups}
    if places.at_sites and places.sites is not None:
        stations = places.sites.dim, embed(places.sites.x, places.sites.y, places.crs)
    return GroupIndex(sizes, places.grid if places.on_grid else None, labels, stations)
