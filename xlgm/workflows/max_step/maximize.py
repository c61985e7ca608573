"""The Max step of Max-and-Smooth: Dataset in, Dataset of each group's estimates out."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, list_some, require_choice, suggest, warn
from ...geo.grid import attach_crs, find_grid
from ...geo.sites import SITE_SUFFIX
from ...inference.max_step.problem import Problem
from ...inference.max_step.results import Status
from ...model.dates import holds_dates
from ...model.estimates import DESIGN_VARIABLE, MODEL_ATTRIBUTE, PARAMETER_DIMS, describe_model
from ...model.families import Family
from ...model.formula import Formula, parse_formula, variables_in
from ...model.group_families import CustomFamily, GroupFamily, as_group_family
from ...model.levels import distinct_levels
from ...model.priors import Prior
from ...model.response import with_numeric_response
from ...model.variables import Places, clean_column, declared_classes
from ...parallel import compute, require_memory
from .blocks import run_now
from .design import date_examples, design_variable, freeze_design
from .graph import run_lazily
from .layout import Layout, along_dimensions, by_labels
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
        each element a group.
    groups
        Instead of ``replicates``: the column, or columns, of a long table whose labels are the groups.
    approximation
        ``"mode"`` for the maximum and the observed information, or ``"moments"`` for the mean and covariance
        of the normalised likelihood.
    center
        With an intercept, centre the covariates within each group.
    prior
        By parameter, an extra prior that multiplies every group's likelihood, on that parameter's scale.
        It replaces the default that sparse counts, ``log_df`` and ``shape`` have.

    Returns
    -------
    xarray.Dataset
        For each group ``estimate``, ``covariance``, ``status`` (0 is a good fit; the others have NaN),
        ``replicate_count`` and the covariates' ``centre``; and all that does not vary within a group.
    """
    require_choice("approximation", approximation, ("mode", "moments"))
    if (replicates is None) == (groups is None):
        raise InputError(
            "Give one of replicates=, the dimension within a group such as 'year', and groups=, the column "
            "of a long table such as 'station'."
        )
    if not isinstance(center, bool | np.bool_):
        raise InputError(f"center= must be True or False, not {center!r}.")
    likelihood, places = as_group_family(family), Places.of(ds)
    parsed = parse_formula(formula, places.names)
    if not parsed.response_variables:
        raise InputError(f"The formula {formula!r} needs a response before '~', as in 'rain ~ 1'.")
    places = with_numeric_response(places.where_lies(parsed.response_variables[0]), parsed)
    variables = _find_variables(places, parsed, likelihood)
    if groups is None:
        layout = along_dimensions(places, variables, parsed.response_variables, replicates)
    else:
        layout = by_labels(places, variables, parsed.response_variables, groups)
    design = freeze_design(parsed, variables)
    names = _parameter_names(parsed, design.names, likelihood)
    priors, moments = _index_priors(prior, names, likelihood, approximation), approximation == "moments"
    problem = Problem(likelihood, len(design.names), parsed.has_intercept, bool(center), moments, priors)
    _require_variation(parsed, problem, layout)
    centred = bool(center) and parsed.has_intercept and problem.columns > 1
    results = _as_dataset(_run(layout, problem, parsed, design.text), layout, names, design.names * centred)
    if design.length:
        results.coords[DESIGN_VARIABLE] = design_variable(design)
    units = parameter_units(parsed, design.names, likelihood, variables)
    results = with_units(_beside(results, layout.kept, places), units)
    results.attrs[MODEL_ATTRIBUTE] = describe_model(
        parsed,
        likelihood,
        parameters=names,
        approximation=approximation,
        centred=centred,
        groups=[groups] if isinstance(groups, str) else list(groups or ()),
        design=design.record,
        units=units,
        dates=date_examples(parsed, variables),
        prior={names[index]: repr(each) for index, each in priors.items()},
    )
    return results


def _find_variables(places: Places, formula: Formula, family: GroupFamily) -> dict[str, xr.Variable]:
    """The model's variables, with any text cleaned. Numbers stay lazy."""
    size = [family.size_source] if isinstance(family.size_source, str) else []
    variables = {}
    for name in dict.fromkeys([*formula.response_variables, *formula.variables, *size]):
        variable = places.require(name).to_base_variable()
        if variable.dtype.kind not in "fiub" or not isinstance(variable.dtype, np.dtype):
            classes = declared_classes(variable)
            values = clean_column(name, np.asarray(compute(variable.data)[0]).ravel())
            if name in size and holds_dates(values):
                raise InputError(f"{name!r} holds dates, and {family.declared!r} needs amounts there.")
            attrs = dict(variable.attrs)
            if classes:
                attrs |= {"categorical": 1, "levels": json.dumps(distinct_levels(values, classes))}
            variable = xr.Variable(variable.dims, values.reshape(variable.shape), attrs)
        if name in formula.response_variables:
            # One group, or one replicate, still has its dimension.
            own = places.ds[places.key(name + SITE_SUFFIX) or places.key(name)].sizes
            if set(variable.dims) < set(own):
                variable = xr.Variable(tuple(own), variable.set_dims(own).data, variable.attrs)
        variables[name] = variable
    return variables


def _parameter_names(formula: Formula, columns: list[str], family: GroupFamily) -> list[str]:
    if clashes := set(columns) & set(family.names):
        raise InputError(
            f"The covariate {list_some(clashes)} has the name of a family's parameter. Rename it."
        )
    if not columns and not family.names:
        raise InputError(f"{formula.text!r} with {family.declared!r} leaves nothing to estimate.")
    return [*columns, *family.names]


def _index_priors(prior: Any, names: list[str], family: GroupFamily, approximation: str) -> dict[int, Prior]:
    if not isinstance(prior, Mapping | None):
        raise InputError(f"prior= maps parameters to priors, as in {{{names[-1]!r}: ...}}; it is {prior!r}.")
    for name, each in (prior or {}).items():
        if name not in names:
            raise InputError(f"prior= names {name!r}, which is not a parameter. {suggest(name, names)}")
        if not isinstance(each, Prior) or each.on is not None:
            raise InputError(
                f"The prior of {name!r} must be one of xlgm.priors, on that parameter's scale and without "
                f"on=, not {each!r}. To fix a value, give it to the family or put it in an offset()."
            )
        if not each.proper and approximation == "moments" and name in family.stabilisers and name != "shape":
            raise InputError(
                f"The likelihood of {name!r} levels off, so with {each!r} it has no moments. Give a proper "
                "prior, leave the default, or pass approximation='mode'."
            )
    return {names.index(name): each for name, each in (prior or {}).items()}


def _require_variation(formula: Formula, problem: Problem, layout: Layout) -> None:
    """Refuse a term that is constant within every group, which would give them all a status."""
    if not formula.has_intercept or problem.prior.touches(problem.columns) or layout.order is not None:
        return
    columns = layout.panels[0].columns
    for term in formula.terms:
        used = variables_in(formula, term.factors)
        if used and all(columns[name].shape[-1] == 1 for name in used):
            raise InputError(
                f"The term {str(term)!r} does not vary within a group, so it only repeats the intercept. "
                f"Use it when smoothing: covariates={{'Intercept': '~ {term}'}}."
            )


def _run(layout: Layout, problem: Problem, formula: Formula, text: Any) -> Any:
    if layout.panels[0].chunks is None:
        count = sum(math.prod(panel.shape[:-1]) for panel in layout.panels)
        needed = 16 * count * (problem.count + 1) ** 2
        require_memory(
            needed, f"The Max step's result for {count:,} groups", "Chunk the Dataset to keep it lazy."
        )
        parts = run_now(layout, problem, formula, text)
    else:
        parts = run_lazily(layout, problem, formula, text)
    if len(parts) > 1:
        return np.concatenate(parts)[layout.order]
    return parts[0] if layout.dims else parts[0][0]


def _as_dataset(rows: Any, layout: Layout, names: list[str], centred: list[str]) -> xr.Dataset:
    dims, count = layout.dims, len(names)
    end = 2 + count + count**2
    flags = {
        "long_name": "outcome of the Max step",
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(each.name.lower() for each in Status),
    }
    covariance = rows[..., 2 + count : end].reshape(*rows.shape[:-1], count, count)
    variables = {
        "estimate": (
            (*dims, "parameter"),
            rows[..., 2 : 2 + count].copy(),
            {"long_name": "Max-step estimate"},
        ),
        "covariance": (
            (*dims, *PARAMETER_DIMS),
            covariance.copy(),
            {"long_name": "covariance of the estimates"},
        ),
        "status": (dims, rows[..., 0].astype(np.int8), flags),
        "replicate_count": (dims, rows[..., 1].astype(np.int32), {"long_name": "complete replicates"}),
    }
    coords = {dim: np.array(names, object) for dim in PARAMETER_DIMS}
    if centred:
        variables["centre"] = (
            (*dims, "coefficient"),
            rows[..., end:].copy(),
            {"long_name": "covariate's centre"},
        )
        coords["coefficient"] = np.array(centred, object)
    return xr.Dataset(variables, coords)


def _beside(results: xr.Dataset, kept: xr.Dataset, places: Places) -> xr.Dataset:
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
    return attach_crs(merged, places.crs, find_grid(merged))
