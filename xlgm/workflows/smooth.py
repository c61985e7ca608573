"""The Smooth step: the Max step's estimates as Gaussian data (Hrafnkelsson et al. 2021)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError, describe_rows, list_some, require_choice, suggest
from ..inference.groups.dependence import Dependence
from ..inference.groups.results import Status
from ..inference.latent.method import Given
from ..model.blocks.checks import freeze_design, require_complete, require_in_regions, without_repeated_cells
from ..model.blocks.observations import Observations, ordered_sizes, read_rows
from ..model.coefficients import coefficient_prior as resolve_coefficient_prior
from ..model.components import (
    BYM2,
    Besag,
    Component,
    Matern,
    Nugget,
    RandomWalk,
    Scales,
    as_components,
    hyperparameters_of,
)
from ..model.components.varying import centred
from ..model.dimensions import is_ordered, period_of
from ..model.estimates import DEPENDENCE_CHOICES, PARAMETER_DIMS, GroupModel, read_estimates
from ..model.formula.design import Design
from ..model.formula.parsing import Formula, parse_formula
from ..model.hyperparameters import ThetaSpace
from ..model.places import Places
from ..model.predictor import LinearPredictor
from ..model.priors import Flat
from ..model.regions import refuse_rasters_in_regions, with_regions
from ..model.splines import Host, with_bases
from ..model.variables import flatten, snapshot
from ..parallel import compute, map_tasks, worker_count
from ..posterior.fitted import Fitted, Part
from ..posterior.outcomes.groups import Allowance, GroupIndex, GroupOutcome, as_identifiers
from ..posterior.sandwich import SharedErrors
from ..solvers import batched
from ..solvers.interface import PseudoObservations
from .dependence import examine, influence_variables, shared_errors, with_shared_errors
from .infer import Options, infer
from .max_step.timeline import FEWEST_BLOCKS

# Correlations below this, in every group, are rounding.
_UNCORRELATED = 1e-7


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The arguments of the Smooth step."""

    latent: Any
    covariates: Any
    coefficient_prior: Any
    missing: str
    options: Options
    functions: Mapping[str, Any] | None = None
    dependence: str = "auto"


class _Parameter(NamedTuple):
    name: str
    formula: Formula
    components: tuple[Component, ...]
    coefficient_prior: Any


class _ParameterSet(NamedTuple):
    """Parameters that are smoothed together, and their data."""

    predictors: list[LinearPredictor]
    values: np.ndarray
    covariances: np.ndarray
    errors: SharedErrors | None


def smooth(estimates: xr.Dataset, settings: Smoothing) -> Fitted:
    require_choice("missing", settings.missing, ("raise", "drop"))
    require_choice("dependence", settings.dependence, DEPENDENCE_CHOICES)
    model = read_estimates(estimates, functions=settings.functions)
    if not model.group_dims:
        raise InputError("There is only one group, so there is nothing to smooth over.")
    places = Places.of(estimates).where_lies("status")
    sizes = ordered_sizes([estimates["status"].variable], places)
    parameters = _parameters(model, settings, places, sizes)
    estimates, influence = _in_memory(model, estimates, settings.dependence)
    places = replace(places, ds=estimates)
    data = _read_groups(places, sizes, parameters, settings.missing)
    designs, data = _designs(parameters, data, settings.missing)
    parameters = [
        parameter._replace(components=tuple(centred(part, [data.rows]) for part in parameter.components))
        for parameter in parameters
    ]
    values, uncorrected = read_pseudo_data(estimates, data)
    sets = _independent_sets(uncorrected)
    dependence, allowance = None, unexamined(model, estimates, settings.dependence)
    if influence is not None:
        dependence, allowance = examine(model, influence, data, uncorrected, sets)
    values, covariances = corrected(values, uncorrected, dependence)
    predictors = list(map(_predictor, parameters, designs, values, batched.diagonal(covariances)))
    predictors = [_with_bases(predictor, data) for predictor in predictors]
    jobs = [
        _ParameterSet(
            [predictors[index] for index in members],
            values[members],
            covariances[np.ix_(members, members)],
            shared_errors(dependence, uncorrected, members),
        )
        for members in sets
    ]
    shared = data.without_dataset(), settings.options
    if len(jobs) > 1 and worker_count() <= len(jobs) and data.rows.size > 5_000:
        parts = map_tasks(_smooth_set, shared, jobs, label="Smoothing", progress=settings.options.progress)
    else:
        parts = [_smooth_set(shared, job) for job in jobs]
    outcome = group_outcome(model, data, np.argsort(np.concatenate(sets)).tolist(), allowance)
    return Fitted(tuple(parts), outcome, data, dependence=dependence)


def _in_memory(
    model: GroupModel, estimates: xr.Dataset, dependence: str
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The estimates without their influence, which the posterior does not keep; and that, if it is wanted."""
    wanted = influence_variables(model, estimates) if dependence == "auto" else []
    names = ("estimate", "covariance", "status", "centre", "replicate_count")
    results = [name for name in names if name in estimates]
    computed = compute(estimates[[*results, *wanted]])[0]
    if (record := model.influence) is not None:
        estimates = estimates.drop_vars([record.sums, record.autocorrelation], errors="ignore")
    estimates = snapshot(estimates.assign(computed[results]))
    if (status := estimates["status"]).dtype.kind == "f":
        # Groups that the user has masked have no status left, and count as having no data.
        estimates["status"] = status.fillna(Status.NO_DATA.value).astype(np.int8, keep_attrs=True)
    return estimates, computed[wanted] if wanted else None


def unexamined(model: GroupModel, estimates: xr.Dataset, dependence: str) -> Allowance:
    """Why dependence between replicates is not allowed for, where no influence is at hand."""
    if dependence == "none":
        return Allowance("declined")
    if "replicate_count" in estimates and estimates["replicate_count"].max() < FEWEST_BLOCKS:
        return Allowance("too few")
    if model.dependence != "auto" or model.influence is not None:
        return Allowance("no influence")
    return Allowance("no times" if model.groups else "too few")


def corrected(
    values: np.ndarray, covariances: np.ndarray, dependence: Dependence | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's estimates and their covariance, allowing for serial correlation."""
    if dependence is None:
        return values, covariances
    return values + dependence.shift, dependence.covariances(covariances)


def group_outcome(
    model: GroupModel, data: Observations, order: Sequence[int], allowance: Allowance
) -> GroupOutcome:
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
        allowance,
    )


def _by_parameter(argument: str, given: Any, model: GroupModel) -> list[Any]:
    """One value for all parameters, or a mapping by a parameter's name in either spelling."""
    names = as_identifiers(model.parameters)
    if not isinstance(given, Mapping):
        return [given] * len(names)
    for name in given:
        if name not in names and name not in model.parameters:
            raise InputError(f"{argument} names {name!r}, which is no parameter. {suggest(name, names)}")
    for name, spelt in zip(names, model.parameters):
        if name != spelt and name in given and spelt in given:
            raise InputError(f"{argument} names both {name!r} and {spelt!r}, which are one parameter.")
    return [given.get(name, given.get(spelt)) for name, spelt in zip(names, model.parameters)]


def _parameters(
    model: GroupModel, settings: Smoothing, places: Places, sizes: Mapping[str, int]
) -> list[_Parameter]:
    parameters, prefixes = [], tuple(f"{name}." for name in as_identifiers(model.parameters))
    for name in settings.options.integration if isinstance(settings.options.integration, Mapping) else ():
        if not str(name).startswith(prefixes):
            raise InputError(f"integration names {name!r}, which starts with none of {list_some(prefixes)}.")
    latents = _by_parameter("latent", settings.latent, model)
    latents = [
        as_components(default_latent(model, places, sizes) if each is None else each) for each in latents
    ]
    # All parameters together, so that the regions' neighbours are found once.
    settled = iter(with_regions([component for latent in latents for component in latent], places))
    texts = _by_parameter("covariates", settings.covariates, model)
    priors = _by_parameter("coefficient_prior", settings.coefficient_prior, model)
    for name, latent, text, prior in zip(as_identifiers(model.parameters), latents, texts, priors):
        formula = parse_formula("1" if text is None else text, places.names)
        if formula.response is not None and formula.response.expr != name:
            raise InputError(
                f"The covariates of {name!r} take no response: write '~ elevation', not {text!r}."
            )
        components = tuple(next(settled) for _ in latent)
        named = tuple(replace(component, name=f"{name}.{component.name}") for component in components)
        parameters.append(_Parameter(name, formula, named, Flat() if prior is None else prior))
    return parameters


def default_latent(model: GroupModel, places: Places, sizes: Mapping[str, int]) -> list[Component]:
    ordered = [
        dim for dim in sizes if dim not in places.dims and sizes[dim] > 1 and is_ordered(places.ds, dim)
    ]
    if model.groups:
        ordered = [name for name in model.groups if is_ordered(places.ds, name, by_name_only=True)]
    walk = None
    if len(ordered) == 1:
        cyclic = ordered[0] == model.split_by and sizes[ordered[0]] > 2
        walk = RandomWalk(ordered[0], period=period_of(places.ds, ordered[0]) if cyclic else None)
    if places.regions is not None and places.in_regions:
        # BYM2 holds a nugget for each polygon. It holds no trend that all polygons have in common.
        several_a_polygon = math.prod(sizes.values()) > len(places.regions.polygons)
        return [BYM2(over=walk), *([walk] if walk else []), *([Nugget()] if several_a_polygon else [])]
    if places.dims:
        return [(Besag if places.domain.has_cells else Matern)(over=walk), Nugget()]
    return [walk, Nugget()] if walk else [Nugget()]


def _read_groups(
    places: Places, sizes: Mapping[str, int], parameters: Sequence[_Parameter], missing: str
) -> Observations:
    components = [component for parameter in parameters for component in parameter.components]
    needed = [name for parameter in parameters for name in parameter.formula.variables]
    needed += [name for component in components for name in component.variables]
    refuse_rasters_in_regions(places, needed)
    data = read_rows(places, sizes, needed, "a group", [component.group for component in components])
    status = flatten(places.ds["status"].variable, sizes)
    estimated = (status == 0) & flatten(places.ds["estimate"].notnull().all("parameter").variable, sizes)
    if not estimated.any():
        meanings = places.ds["status"].attrs.get("flag_meanings", "").split()
        causes = [meanings[int(code)] for code in np.unique(status) if 0 < code < len(meanings)]
        advice = (
            " A group needs as many replicates as parameters, and its moments need three more than its "
            "coefficients if the family has a scale. Use more replicates, or one model of all the data, with fit."
        )
        raise InputError(
            f"No group has an estimate, so there is nothing to smooth. Their status: {list_some(causes)}."
            + (advice if (status == Status.TOO_FEW_REPLICATES).any() else "")
        )
    data = data.subset(estimated, "no estimate")
    first = flatten(places.ds["estimate"].isel(parameter=0).variable, sizes)[data.index]
    data = without_repeated_cells(data, [first])
    data = require_complete(data, needed, any(component.spatial for component in components), missing)
    return require_in_regions(data, components, missing)


def _designs(
    parameters: Sequence[_Parameter], data: Observations, missing: str
) -> tuple[list[Design], Observations]:
    """Each parameter's design, on the groups that none of the designs drops."""
    frozen = [freeze_design(parameter.formula, data, missing) for parameter in parameters]
    fewest = min((kept for _, kept in frozen), key=lambda kept: kept.rows.size)
    if fewest is not data:
        return _designs(parameters, fewest, missing)
    return [design for design, _ in frozen], data


def read_pseudo_data(estimates: xr.Dataset, data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The fitted groups' estimates (parameters, groups) and covariances (parameters, parameters, groups)."""
    count = estimates.sizes["parameter"]
    values = estimates["estimate"].transpose("parameter", *data.sizes).values
    covariances = estimates["covariance"].transpose(*PARAMETER_DIMS, *data.sizes).values
    values = values.reshape(count, -1)[:, data.index]
    covariances = covariances.reshape(count, count, -1)[:, :, data.index].astype(float)
    usable = np.isfinite(values).all(axis=0) & np.isfinite(covariances).all(axis=(0, 1))
    usable &= (batched.diagonal(batched.root(np.nan_to_num(covariances, posinf=0, neginf=0))) > 0).all(axis=0)
    if not usable.all():
        raise InputError(
            f"The covariance is not positive definite in {describe_rows(~usable, data.index)}, whose status is 0. "
            "Give those groups another status to leave them out."
        )
    return values.astype(float), covariances


def _predictor(
    parameter: _Parameter, design: Design, values: np.ndarray, variances: np.ndarray
) -> LinearPredictor:
    # Imprecise estimates get little weight, so that they do not set the scale of the default priors.
    weights = 1 / (variances + 4 * np.median(variances))
    centred = values - design.fitted.offset
    level = float(np.average(centred, weights=weights))
    spread = math.sqrt(max(np.average((centred - level) ** 2, weights=weights), np.median(variances) / 4))
    prior = resolve_coefficient_prior(
        parameter.coefficient_prior, design.names, design.fitted.matrix, weights, level, spread
    )
    return LinearPredictor(design, prior, parameter.components, spread, f"{parameter.name}.")


def _with_bases(predictor: LinearPredictor, data: Observations) -> LinearPredictor:
    host = Host(data.rows, data.factors, predictor.design, predictor.components)
    return replace(predictor, components=with_bases(host, Scales(data.rows, predictor.spread)))


def _independent_sets(covariances: np.ndarray) -> list[np.ndarray]:
    """Sets of parameters whose estimates are uncorrelated with those of the other sets, in every group."""
    from scipy.sparse.csgraph import connected_components

    sds = np.sqrt(batched.diagonal(covariances))
    correlated = (np.abs(covariances) > _UNCORRELATED * sds * sds[:, None]).any(axis=2)
    count, labels = connected_components(correlated)
    return [np.flatnonzero(labels == label) for label in range(count)]


def as_data(values: np.ndarray, covariances: np.ndarray) -> Given:
    """Estimates with known covariances, as pseudo-observations with their normalising constant."""
    inverse = batched.inverse_of_root(batched.root(covariances))
    constant = np.log(batched.diagonal(inverse)).sum() - values.size / 2 * math.log(2 * math.pi)
    precision = batched.product(batched.transposed(inverse), inverse)
    return Given(PseudoObservations(values, np.zeros_like(values), precision), float(constant))


def _smooth_set(shared: tuple[Observations, Options], job: _ParameterSet) -> Part:
    (data, options), (predictors, values, covariances, errors) = shared, job
    space = ThetaSpace(
        hyperparameter
        for predictor in predictors
        for hyperparameter in hyperparameters_of(predictor.components, Scales(data.rows, predictor.spread))
    )
    if isinstance(options.integration, Mapping):
        prefixes = tuple(predictor.prefix for predictor in predictors)
        grids = {name: grid for name, grid in options.integration.items() if name.startswith(prefixes)}
        options = replace(options, integration=grids)
    part = infer(predictors, space, as_data(values, covariances), data, options)
    return part if errors is None else with_shared_errors(part, errors, options.progress)


def _group_index(model: GroupModel, places: Places, sizes: Mapping[str, int]) -> GroupIndex:
    ds = places.ds
    labels = {dim: {dim: ds[dim].values} for dim in sizes if dim not in places.dims}
    if model.groups:
        labels[next(iter(sizes))] = {name: ds[places.own_key(name)].values for name in model.groups}
    return GroupIndex(sizes, places.domain, labels)
