"""The reader of formats 1 and 2, which turns their tree into the record of format 3.

The two share a layout, to which entries were added one by one. So where an entry is absent, whatever the format's
number, it takes the value that the release without it implied. Every name here is frozen.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from ..geo.domains import Sites, find_raster
from ..model.dates import time_from_record
from .arrays import ArrayReader
from .blocks import UNDECLARED, domain_record
from .declarations import KIND_OF_CLASS, declare, declare_users_class
from .format_3 import as_dataset
from .legacy_dataset import as_first_read
from .record import Record

Tree = Mapping[str, Any]

# The kind for each class name of these formats. The classes' fields became the keys of format 3.
_KINDS = {
    "priors.Flat": "prior_flat",
    "priors.Uniform": "prior_uniform",
    "priors.Normal": "prior_normal",
    "priors.LogNormal": "prior_log_normal",
    "priors.Exponential": "prior_exponential",
    "priors.Gamma": "prior_gamma",
    "priors.LogGamma": "prior_log_gamma",
    "priors.InverseGamma": "prior_inverse_gamma",
    "priors.PCSd": "prior_pc_sd",
    "priors.PCRange": "prior_pc_range",
    "priors.PCRangeMixture": "prior_pc_range_mixture",
    "priors.PCCorrelation": "prior_pc_correlation",
    "priors.MultivariateNormal": "prior_multivariate_normal",
    "IID": "component_iid",
    "AR1": "component_ar1",
    "RandomWalk": "component_random_walk",
    "Nugget": "component_nugget",
    "Besag": "component_besag",
    "Matern": "component_matern",
    "Exponential": "component_exponential",
    "Spherical": "component_spherical",
    "Circulant": "approximation_circulant",
    "SPDE": "approximation_spde",
    "Vecchia": "approximation_vecchia",
    "FullScale": "approximation_full_scale",
    "PredictiveProcess": "approximation_predictive_process",
    "Tapered": "approximation_tapered",
    "FittedSPDE": "approximation_fitted_spde",
    "FittedVecchia": "approximation_fitted_vecchia",
    "Gaussian": "family_gaussian",
    "StudentT": "family_student_t",
    "GEV": "family_gev",
    "Gamma": "family_gamma",
    "Beta": "family_beta",
    "Binomial": "family_binomial",
    "BetaBinomial": "family_beta_binomial",
    "Poisson": "family_poisson",
    "NegativeBinomial": "family_negative_binomial",
    "ZeroInflatedPoisson": "family_zero_inflated_poisson",
    "ZeroInflatedNegativeBinomial": "family_zero_inflated_negative_binomial",
    "Hurdle": "family_hurdle",
    "PointProcess": "family_point_process",
    "EventsAndAreas": "family_events_and_areas",
}
_ABSENT_ARGUMENTS = {"FittedSPDE": {"within_cells": "rows", "ripple": 0.0}}
# Format 1 took the replicates to be independent.
_ABSENT_DEPENDENCE = {"dependence": "none"}
_ABSENT_ALLOWANCE = {
    "state": "no influence",
    "blocks": 0,
    "shared": False,
    "autocorrelation": 0.0,
    "inflation": 1.0,
}


def read_record(arrays: ArrayReader, functions: Mapping[str, Any]) -> Record:
    tree = _decode(arrays.manifest(), arrays, functions)
    ds = _dataset(tree["dataset"])
    fit = Record(
        "fit",
        datasets=[ds],
        blocks=[_block(tree, ds)],
        shared=[],
        parts=[_part(part) for part in tree["parts"]],
    )
    return _with_response(fit, tree["model"]) if tree["order"] is None else _with_groups(fit, tree)


def _decode(node: Any, arrays: ArrayReader, functions: Mapping[str, Any]) -> Any:
    """Each JSON object has one key, which says what its value holds."""

    def decode(child: Any) -> Any:
        return _decode(child, arrays, functions)

    if isinstance(node, list):
        return [decode(item) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    match tag:
        case "tuple":
            return tuple(decode(content))
        case "items":
            return dict(decode(content))
        case "array":
            labels = decode(content.get("labels"))
            return arrays.array(
                content["dtype"], content["shape"], content.get("name"), content.get("values"), labels
            )
        case "variable":
            return xr.Variable(content[0], decode({"array": content[1]}), decode(content[2]))
        case "bytes":
            return bytes.fromhex(content)
        case "time" | "date" | "cftime":
            return time_from_record(node)
        case "declared" | "users":
            name, arguments = content[0], {key: decode(argument) for key, argument in content[1].items()}
            if tag == "users":
                return declare_users_class(name, arguments, functions)
            return declare(_KINDS[name], _ABSENT_ARGUMENTS.get(name, {}) | arguments)
    raise KeyError(tag)


def _renamed(kind: str, tree: Tree | None, **old_keys: str) -> Record | None:
    """The tree's entries under their old keys, except for those given as new="old"."""
    new_keys = {old: new for new, old in old_keys.items()}
    return None if tree is None else Record(kind, **{new_keys.get(key, key): tree[key] for key in tree})


def _from_list(kind: str, keys: str, values: Any) -> Record | None:
    return None if values is None else Record(kind, **dict(zip(keys.split(), values, strict=True)))


def _dataset(tree: Tree) -> xr.Dataset:
    ds = as_dataset(tree["variables"], tree["coords"], tree["attrs"])
    return ds if "reading" in tree else as_first_read(ds)


def _formula(tree: Tree) -> Record:
    return Record("formula", **{"dialect": 1, **tree})


def _block(tree: Tree, ds: xr.Dataset) -> Record:
    rows = dict(tree["observations"])
    where, responses = rows.pop("where"), rows.pop("responses")
    designs = [predictor["design"] for part in tree["parts"] for predictor in part["predictors"]]
    return Record(
        "block",
        **UNDECLARED,
        dataset=0,
        domain=domain_record(where and {"sites": Sites.find, "grid": find_raster}[where](ds)),
        rows=Record("rows", **rows),
        responses=_from_list("responses", "values sizes", responses),
        designs=[
            _renamed("design", design | {"formula": _formula(design["formula"])}, linearised_at="point")
            for design in designs
        ],
    )


def _with_response(fit: Record, model: Tree) -> Record:
    is_pattern = KIND_OF_CLASS.get(type(model["family"])) == "family_events_and_areas"
    block = fit["blocks"][0].updated(
        footprint=declare("footprint_window" if is_pattern else "footprint_points", {}),
        formula=_formula(model["formula"]),
        family=model["family"],
        nonlinear=_renamed("nonlinear", model["nonlinear"]),
        coefficient_prior=model["coefficient_prior"],
        components=list(model["components"]),
    )
    return fit.updated(
        blocks=[block],
        outcome=Record("outcome_responses"),
        model=Record("model_blocks", missing=model["missing"], options=_renamed("options", model["options"])),
    )


def _with_groups(fit: Record, tree: Tree) -> Record:
    outcome = Record(
        "outcome_groups",
        order=tree["order"],
        allowance=_renamed("allowance", tree.get("allowance", _ABSENT_ALLOWANCE), time_blocks="blocks"),
        dependence=_renamed("dependence", tree.get("dependence")),
    )
    if (steps := tree["model"]) is None:
        return fit.updated(outcome=outcome, model=None)
    model = Record(
        "model_max_and_smooth",
        dataset=1,
        formulas=[_formula(formula) for formula in steps["formulas"]],
        max_step=_renamed("max_step", _ABSENT_DEPENDENCE | steps["arguments"]),
        smooth_step=_renamed("smooth_step", _ABSENT_DEPENDENCE | steps["smoothing"]),
        options=_renamed("options", steps["options"]),
    )
    return fit.updated(datasets=[*fit["datasets"], _dataset(steps["dataset"])], outcome=outcome, model=model)


def _part(tree: Tree) -> Record:
    # These formats kept the use of EP and the Monte Carlo error only in the text that a posterior prints.
    choices = dict(tree["choices"])
    monte_carlo_error = choices.pop("Monte Carlo", None)
    unnested_method = "ep" if choices["method"].startswith("ep") else "laplace"
    return Record(
        "part",
        fitted_under=tree.get("fitted_under", 1),
        predictors=[_predictor(predictor) for predictor in tree["predictors"]],
        hyperparameters=[
            _from_list("hyperparameter", "name setting guess bounds", values)
            for values in tree["hyperparameters"]
        ],
        method=tree["method"],
        marginal_method="nested" if tree["nested"] else unnested_method,
        solver=_renamed("solver", {"seed": 0} | tree["solver"], name="solver"),
        theta=_theta(tree["theta"]),
        coefficients=_from_list("normal_mixture", "weights means variances", tree["coefficients"]),
        support=[_support_point(point) for point in tree["support"]],
        accuracy=_renamed("accuracy", tree.get("accuracy"), all_sites="whole"),
        choices=choices,
        monte_carlo_error=monte_carlo_error,
    )


def _predictor(tree: Tree) -> Record:
    prior = _from_list(
        "coefficient_prior", "names mean basis precision log_determinant proper", tree["coefficients"]
    )
    return Record(
        "predictor",
        prefix=tree["prefix"],
        spread=tree["spread"],
        coefficient_prior=prior,
        components=list(tree["components"]),
    )


def _theta(tree: Tree) -> Record | None:
    marginals = {
        name: _from_list("marginal", "values density", pair) for name, pair in tree["marginals"].items()
    }
    entries = {**tree, "marginals": marginals, "troubles": [_trouble(text) for text in tree["troubles"]]}
    return _renamed("theta", entries, rule="design", covariance_root="axes")


def _trouble(text: str) -> Record:
    """In a text of several sentences, the last is the advice."""
    message, stop, advice = text.rpartition(". ")
    return Record("trouble", message=message + "." if stop else text, advice=advice if stop else "")


def _support_point(tree: Tree) -> Record:
    pseudo = _from_list("pseudo_observations", "anchor slope precision", tree["pseudo"])
    return Record("support_point", weight=tree["weight"], theta=tree["theta"], pseudo_observations=pseudo)
