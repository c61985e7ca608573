"""The Max step of Max-and-Smooth: Dataset in, Dataset of each group's estimates out."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, list_some, require_choice, suggest, warn
from ...geo.domains import find_raster
from ...geo.labels import NOT_A_MAP
from ...geo.marking import attach_crs
from ...inference.groups.problem import GroupProblem
from ...inference.groups.results import Status
from ...inference.groups.step import result_type
from ...model.blocks.censoring import Limits
from ...model.blocks.response import with_numeric_response
from ...model.dates import holds_dates
from ...model.estimates import (
    DEPENDENCE_CHOICES,
    DESIGN_VARIABLE,
    MODEL_ATTRIBUTE,
    PARAMETER_DIMS,
    describe_model,
)
from ...model.families import Censored, Family
from ...model.families.custom import CustomFamily
from ...model.families.group_parameters import GroupParameters
from ...model.formula.parsing import Formula, parse_formula, variables_in
from ...model.levels import distinct_levels
from ...model.places import Places
from ...model.priors import Prior
from ...model.regions import refuse_rasters_in_regions
from ...model.variables import clean_column, declared_classes
from ...parallel import compute, require_memory
from .chunks import run_now
from .design import date_examples, design_variable, freeze_design
from .graph import run_lazily
from .grouping import Grouping, along_dimensions, as_names, by_labels, split_replicates
from .timeline import with_date_part
from .units import parameter_units, with_units


def maximize(
    ds: xr.Dataset,
    formula: str,
    family: Family | CustomFamily | str = "gaussian",
    *,
    replicates: str | Sequence[str] | None = None,
    groups: str | Sequence[str] | None = None,
    approximation: str = "moments",
    center: bool = True,
    prior: Mapping[str, Prior] | None = None,
    dependence: str = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Approximate each group's likelihood by a Gaussian (Hrafnkelsson et al. 2021).

    Parameters
    ----------
    ds
        The data. The result is lazy if they are.
    formula
        The response and the covariates of its location, such as ``"observed ~ forecast"``.
    family
        A family, its name, or a `CustomFamily`. Its free hyperparameters differ from group to group.
    replicates
        The dimension or dimensions within a group; the response's others index the groups. ``()`` makes
        each element a group. In a long table, the column that says when each row was observed.
    groups
        The column, or columns, of a long table whose labels are the groups. Beside ``replicates`` on a
        dimension, a label such as ``"month"`` that splits the replicates and becomes a dimension.
    approximation
        ``"mode"`` for the maximum and the observed information, or ``"moments"`` for the mean and covariance
        of the normalised likelihood.
    center
        With an intercept, centre the covariates within each group.
    prior
        By parameter, an extra prior that multiplies every group's likelihood, on that parameter's scale.
        It replaces the default that sparse counts, ``log_df`` and ``shape`` have.
    dependence
        ``"auto"`` keeps what Smooth needs to allow for dependent replicates, and ``"none"`` does not.
    progress
        Whether to show a progress bar for data in memory; by default only on long, interactive work.

    Returns
    -------
    xarray.Dataset
        For each group ``estimate``, ``covariance``, ``status`` (0 is a good fit; the others have NaN),
        ``replicate_count`` and the covariates' ``centre``; the replicates' ``influence`` and its
        ``autocorrelation``; and all that does not vary within a group.
    """
    require_choice("approximation", approximation, ("mode", "moments"))
    require_choice("dependence", dependence, DEPENDENCE_CHOICES)
    if replicates is None and groups is None:
        raise InputError(
            "Give one of replicates=, the dimension within a group such as 'year', and groups=, the column "
            "of a long table such as 'station'."
        )
    if not isinstance(center, bool | np.bool_):
        raise InputError(f"center= must be True or False, not {center!r}.")
    free, places = GroupParameters(family), Places.of(with_date_part(ds, replicates, groups))
    parsed = parse_formula(formula, places.names)
    if not parsed.response_variables:
        raise InputError(f"The formula {formula!r} needs a response before '~', as in 'rain ~ 1'.")
    places = places.where_lies(parsed.response_variables[0])
    places = with_numeric_response(places, parsed, quiet=isinstance(free.family, Censored))
    variables = _find_variables(places, parsed, free)
    timed = dependence == "auto"
    grouping = _find_groups(places, variables, parsed.response_variables, replicates, groups, timed)
    design = freeze_design(parsed, variables)
    names = _parameter_names(parsed, design.names, free)
    priors, moments = _index_priors(prior, names, free, approximation), approximation == "moments"
    problem = GroupProblem(free, len(design.names), parsed.has_intercept, bool(center), moments, priors)
    _require_variation(parsed, problem, grouping)
    centred = bool(center) and parsed.has_intercept and problem.columns > 1
    fields = _run(grouping, problem, parsed, design.text, progress)
    results = _as_dataset(fields, grouping, names, design.names * centred)
    influence = _add_influence(results, fields, grouping)
    if design.length:
        results.coords[DESIGN_VARIABLE] = design_variable(design)
    units = parameter_units(parsed, design.names, free.family, variables)
    results = with_units(_merged(results, grouping.kept, places), units)
    details = {
        "parameters": names,
        "approximation": approximation,
        "centred": centred,
        "groups": [] if groups is None or grouping.stacked else as_names("groups", groups),
        "split_by": grouping.dims[0] if grouping.stacked else None,
        "dependence": dependence,
        "influence": influence,
        "design": design.record,
        "units": units,
        "dates": date_examples(parsed, variables),
        "prior": {names[index]: repr(extra) for index, extra in priors.items()},
    }
    results.attrs[MODEL_ATTRIBUTE] = describe_model(parsed, free.declared, details)
    return results


def _find_groups(
    places: Places,
    variables: Mapping[str, xr.Variable],
    response: Sequence[str],
    replicates: Any,
    groups: Any,
    timed: bool,
) -> Grouping:
    if groups is None:
        return along_dimensions(places, variables, response, replicates, timed)
    if replicates is None:
        return by_labels(places, variables, response, groups, (), timed)
    within, dims = as_names("replicates", replicates), variables[response[0]].dims
    if within and not set(within) & set(dims):
        for name in within:
            places.require(name)
        return by_labels(places, variables, response, groups, within, timed)
    if places.at_points and set(places.dims) & set(within):
        raise InputError(
            f"In a long table, groups={groups!r} is enough. Beside it, replicates= names the column that "
            f"says when each row was observed, such as 'year', and not the dimension {places.dims[0]!r}."
        )
    unsplit = along_dimensions(places, variables, response, replicates, timed)
    return split_replicates(unsplit, places, replicates, groups)


def _find_variables(places: Places, formula: Formula, free: GroupParameters) -> dict[str, xr.Variable]:
    """The model's variables, with any text cleaned. Numbers stay lazy."""
    size = [free.family.size_source] if isinstance(free.family.size_source, str) else []
    if limits := Limits.of(free.family, formula, places.own_key):
        size += limits.variables
    refuse_rasters_in_regions(places, [*formula.variables, *size])
    variables = {}
    for name in dict.fromkeys([*formula.response_variables, *formula.variables, *size]):
        variable = places.require(name).to_base_variable()
        if variable.dtype.kind not in "fiub" or not isinstance(variable.dtype, np.dtype):
            classes = declared_classes(variable)
            values = clean_column(name, np.asarray(compute(variable.data)[0]).ravel())
            if name in size and holds_dates(values):
                raise InputError(f"{name!r} holds dates, and {free.declared!r} needs amounts there.")
            attrs = dict(variable.attrs)
            if classes:
                attrs |= {"categorical": 1, "levels": json.dumps(distinct_levels(values, classes))}
            variable = xr.Variable(variable.dims, values.reshape(variable.shape), attrs)
        if name in formula.response_variables:
            # Restore the dimensions of length 1, since there may be just one group or one replicate.
            sizes = places.ds[places.own_key(name)].sizes
            if set(variable.dims) < set(sizes):
                variable = xr.Variable(tuple(sizes), variable.set_dims(sizes).data, variable.attrs)
        variables[name] = variable
    return variables


def _parameter_names(formula: Formula, columns: list[str], free: GroupParameters) -> list[str]:
    if clashes := set(columns) & set(free.names):
        raise InputError(
            f"The covariate {list_some(clashes)} has the name of a family's parameter. Rename it."
        )
    if not columns and not free.names:
        raise InputError(f"{formula.text!r} with {free.declared!r} leaves nothing to estimate.")
    return [*columns, *free.names]


def _index_priors(
    prior: Any, names: list[str], free: GroupParameters, approximation: str
) -> dict[int, Prior]:
    if not isinstance(prior, Mapping | None):
        raise InputError(f"prior= maps parameters to priors, as in {{{names[-1]!r}: ...}}; it is {prior!r}.")
    for name, extra in (prior or {}).items():
        if name not in names:
            raise InputError(f"prior= names {name!r}, which is not a parameter. {suggest(name, names)}")
        if not isinstance(extra, Prior) or extra.on is not None:
            raise InputError(
                f"The prior of {name!r} must be one of xlgm.priors, on that parameter's scale and without "
                f"on=, not {extra!r}. To fix a value, give it to the family or put it in an offset()."
            )
        levels_off = name in free.stabilisers and free.stabilisers[name].levels_off
        if levels_off and approximation == "moments" and not extra.proper:
            raise InputError(
                f"The likelihood of {name!r} levels off, so with {extra!r} it has no moments. Give a proper "
                "prior, leave the default, or pass approximation='mode'."
            )
    return {names.index(name): extra for name, extra in (prior or {}).items()}


def _require_variation(formula: Formula, problem: GroupProblem, grouping: Grouping) -> None:
    """Refuse a term that is constant within every group, which would give them all a status."""
    if not formula.has_intercept or problem.prior.touches(problem.columns) or grouping.order is not None:
        return
    columns = grouping.panels[0].columns
    for term in formula.terms:
        used = variables_in(formula, term.factors)
        if used and all(columns[name].shape[-1] == 1 for name in used):
            raise InputError(
                f"The term {str(term)!r} does not vary within a group, so it only repeats the intercept. "
                f"Use it when smoothing: covariates={{'Intercept': '~ {term}'}}."
            )


def _run(
    grouping: Grouping, problem: GroupProblem, formula: Formula, text: Any, progress: bool | None
) -> dict[str, Any]:
    """Each field of the results, on the grouping's dimensions and then its own."""
    if grouping.panels[0].chunks is None:
        count = sum(math.prod(panel.shape[:-1]) for panel in grouping.panels)
        needed = 2 * count * result_type(problem, grouping.block_count).itemsize
        require_memory(
            needed, f"The Max step's result for {count:,} groups", "Chunk the Dataset to keep it lazy."
        )
        parts = run_now(grouping, problem, formula, text, progress)
    else:
        parts = run_lazily(grouping, problem, formula, text)

    def joined(arrays: list[Any]) -> Any:
        if grouping.stacked:
            return np.stack(arrays) if len(grouping.dims) > 1 else np.concatenate(arrays)
        if len(arrays) > 1:
            return np.concatenate(arrays)[grouping.order]
        return arrays[0] if grouping.dims else arrays[0][0]

    return {name: joined([part[name] for part in parts]) for name in parts[0]}


def _as_dataset(
    fields: Mapping[str, Any], grouping: Grouping, names: list[str], centred: list[str]
) -> xr.Dataset:
    dims, matrix_dims = grouping.dims, (*grouping.dims, *PARAMETER_DIMS)
    flags = {
        "long_name": "outcome of the Max step",
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    variables = {
        "estimate": ((*dims, "parameter"), fields["estimate"], {"long_name": "Max-step estimate"}),
        "covariance": (matrix_dims, fields["covariance"], {"long_name": "covariance of the estimates"}),
        "status": (dims, fields["status"], flags),
        "replicate_count": (dims, fields["replicate_count"], {"long_name": "complete replicates"}),
    }
    coords = {dim: np.array(names, object) for dim in PARAMETER_DIMS}
    if centred:
        variables["centre"] = ((*dims, "coefficient"), fields["centre"], {"long_name": "covariate's centre"})
        coords["coefficient"] = np.array(centred, object)
    return xr.Dataset(variables, coords)


def _add_influence(
    results: xr.Dataset, fields: Mapping[str, Any], grouping: Grouping
) -> dict[str, Any] | None:
    """Adds the variables that Smooth needs for dependent replicates, and returns their record."""
    if grouping.timeline is None:
        return None
    taken = {*grouping.kept.variables, *grouping.kept.dims, *grouping.dims}
    sums, autocorrelation, block = (
        f"max_step_{name}" if name in taken else name for name in ("influence", "autocorrelation", "block")
    )
    dims = (*grouping.dims, "parameter")
    long_name = "influence of a block of replicates on the estimate"
    results[sums] = (*dims, block), fields["influence"], {"long_name": long_name, NOT_A_MAP: 1}
    long_name = "lag-1 autocorrelation of the standardised influence"
    results[autocorrelation] = dims, fields["autocorrelation"], {"long_name": long_name, NOT_A_MAP: 1}
    return {
        "sums": sums,
        "autocorrelation": autocorrelation,
        "along": grouping.timeline.along,
        "series": grouping.timeline.series,
    }


def _merged(results: xr.Dataset, kept: xr.Dataset, places: Places) -> xr.Dataset:
    """The results together with what is kept of the data, and its CRS."""
    if clashes := [name for name in results.variables if name in kept.variables or name in kept.dims]:
        if set(clashes) & set(results["status"].dims):
            raise InputError(
                f"The dimension {list_some(clashes)} has a name that the result needs. Rename it."
            )
        warn(f"The result needs the name {list_some(clashes)}, so the data's is kept with '_in_data' added.")
        kept = kept.rename({name: f"{name}_in_data" for name in clashes})
    merged = kept.assign_coords(results.coords).assign(results.data_vars)
    merged.attrs, merged.encoding = dict(kept.attrs), {}
    return attach_crs(merged, places.crs, find_raster(merged))
