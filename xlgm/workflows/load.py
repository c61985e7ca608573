"""``xlgm.load``: a posterior again, from what `Posterior.save` stored."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, XlgmError, list_some
from ..inference.groups.dependence import Dependence
from ..inference.latent.ep import ExpectationPropagation
from ..inference.latent.laplace import Laplace
from ..inference.latent.method import Given, Method
from ..inference.theta.integrate import Integrated, NormalMixture, Support
from ..inference.theta.result import Marginal, ThetaPosterior, Trouble
from ..inference.theta.surface import ThetaProblem
from ..model.blocks.block import Block
from ..model.blocks.footprints import Footprint, WindowFootprint
from ..model.blocks.observations import Observations
from ..model.coefficients import CoefficientPrior
from ..model.estimates import read_estimates
from ..model.families import Responses
from ..model.families.point_process import EventsAndAreas
from ..model.formula.design import Design
from ..model.formula.parsing import DIALECT_KEY, Formula, parse_formula
from ..model.formula.stored_design import StoredDesign, require_harmless
from ..model.hyperparameters import Hyperparameter, ThetaSpace
from ..model.nonlinear import Bound, LinearisedDesign, NonLinear
from ..model.places import Places
from ..model.predictor import LinearPredictor
from ..model.variables import Rows
from ..parallel.tasks import single_threaded_blas
from ..posterior.accuracy import Accuracy
from ..posterior.fitted import Fitted, Part
from ..posterior.outcomes.groups import Allowance
from ..posterior.posterior import Posterior
from ..solvers.assembly import build_solver
from ..solvers.interface import Pseudo
from ..storage.container import FORMAT, damaged, read
from ..storage.legacy_dataset import as_first_read
from .dependence import shared_errors
from .fit import Model, assemble
from .infer import Options
from .max_and_smooth import TwoSteps
from .smooth import Smoothing, as_data, corrected, group_outcome, read_pseudo_data

Record = Mapping[str, Any]


def load(path: str | os.PathLike[str], *, functions: Mapping[str, Any] | None = None) -> Posterior:
    """Open a posterior that `Posterior.save` wrote. No code from the file is run.

    Parameters
    ----------
    functions
        By name, whatever of your own the model used, since code is not stored: functions in the formula,
        the function of a `NonLinear` predictor and its jacobian, or a family.
    """
    if not isinstance(functions, Mapping | None):
        raise InputError(f"functions= maps names to your own functions, as in {{'f': f}}, not {functions!r}.")
    tree = read(path, functions or {})
    try:
        with single_threaded_blas():
            data = _observations(tree["observations"], _dataset(tree["dataset"]))
            rebuild = _from_fit if tree["order"] is None else _from_smooth
            return Posterior(rebuild(tree, data, functions or {}))
    except XlgmError:
        raise
    except Exception as error:
        raise damaged(path, error) from error


def _dataset(record: Record) -> xr.Dataset:
    coords = {name: record["variables"][name] for name in record["coords"]}
    ds = xr.Dataset(
        {name: each for name, each in record["variables"].items() if name not in coords},
        coords,
        record["attrs"],
    )
    return ds if "reading" in record else as_first_read(ds)


def _observations(record: Record, ds: xr.Dataset) -> Observations:
    places = Places.of(ds)
    places = places.on({"sites": places.sites, "grid": places.grid, None: None}[record["where"]])
    rows = Rows(len(record["index"]), record["columns"], record["x"], record["y"], places.crs)
    responses = record["responses"] and Responses(*record["responses"])
    return Observations(
        places, record["sizes"], record["index"], rows, record["factors"], responses, record["left_out"]
    )


def _given_back(names: list[str], functions: Mapping[str, Any]) -> dict[str, Any]:
    if lacking := [name for name in names if not callable(functions.get(name))]:
        raise InputError(
            f"The fit uses your own {list_some(lacking)}, and code is not stored. "
            f"Pass functions={{{lacking[0]!r}: ...}} to xlgm.load."
        )
    return {name: functions[name] for name in names}


def _formula(record: Record, functions: Mapping[str, Any]) -> Formula:
    scope = {**record["constants"], **_given_back(record["functions"], functions)}
    scope[DIALECT_KEY] = record.get("dialect", 1)
    formula = parse_formula(record["text"], record["variables"], scope=scope)
    require_harmless(formula)
    return formula


def _design(record: Record, data: Observations, functions: Mapping[str, Any]) -> Design:
    formula, rows = _formula(record["formula"], functions), data.rows
    if record["frozen"] is None:
        design = Design(formula, rows.columns, rows.size, data.factors)
    else:
        design = StoredDesign(formula, record["frozen"])
        design.fitted = design.at(rows.columns, rows.size)
    if design.names != record["names"]:
        raise InputError(
            f"The formula now gives {list_some(design.names)}, and gave {list_some(record['names'])} when saved."
        )
    return design


def _predictor(
    record: Record, data: Observations, bound: Bound | None, functions: Mapping[str, Any]
) -> LinearPredictor:
    design = _design(record["design"], data, functions)
    if bound is not None:
        design = LinearisedDesign(design, bound, record["design"]["point"], record["spread"])
        design.fitted = design.at(data.rows.columns, data.rows.size)
    checks = np.column_stack([design.fitted.matrix, design.fitted.offset])
    checks = np.array([checks.mean(axis=0), checks.std(axis=0)])
    if not (np.abs(checks - record["design"]["checks"]) <= 1e-6 * np.abs(checks).sum(axis=0) + 1e-9).all():
        raise InputError(
            "The functions given to xlgm.load do not give the values that they gave when the fit was saved."
        )
    prior = CoefficientPrior(*record["coefficients"])
    return LinearPredictor(design, prior, record["components"], record["spread"], record["prefix"])


def _trouble(text: str) -> Trouble:
    message, stop, advice = text.rpartition(". ")
    return Trouble(message + ".", advice) if stop else Trouble(text)


def _part(
    record: Record, data: Observations, method: Method, bound: Bound | None, functions: Mapping[str, Any]
) -> Part:
    predictors = tuple(_predictor(each, data, bound, functions) for each in record["predictors"])
    support = tuple(
        Support(
            each["weight"],
            each["theta"],
            method.pseudo if isinstance(method, Given) else Pseudo(*each["pseudo"]),
        )
        for each in record["support"]
    )
    solver = build_solver(predictors, data.rows, data.places.grid, support[0].theta, **record["solver"])
    space = ThetaSpace(Hyperparameter(*each) for each in record["hyperparameters"])
    marginals = {name: Marginal(*each) for name, each in record["theta"]["marginals"].items()}
    theta = ThetaPosterior(
        **record["theta"]
        | {"marginals": marginals, "troubles": tuple(map(_trouble, record["theta"]["troubles"]))}
    )
    integrated = Integrated(theta, NormalMixture(*record["coefficients"]), support)
    # Format 1 has neither key.
    accuracy, made = record.get("accuracy") and Accuracy(**record["accuracy"]), record.get("fitted_under", 1)
    return Part(
        predictors,
        ThetaProblem(solver, method, space),
        integrated,
        {topic: words for topic, words in record["choices"].items() if topic != "Monte Carlo"},
        "nested" if record["nested"] else "ep" if record["choices"]["method"].startswith("ep") else "laplace",
        accuracy,
        None if made == FORMAT else made,
        monte_carlo_error=record["choices"].get("Monte Carlo"),
    )


def _from_fit(tree: Record, data: Observations, functions: Mapping[str, Any]) -> Fitted:
    record, (part,), bound = tree["model"], tree["parts"], None
    if (nonlinear := record["nonlinear"]) is not None:
        own = _given_back([nonlinear["function"]], functions)[nonlinear["function"]]
        declared = NonLinear(own, nonlinear["coefficients"], jacobian=functions.get(nonlinear["jacobian"]))
        bound = Bound(declared, nonlinear["terms"], nonlinear["variables"])
    family = record["family"]
    footprint = WindowFootprint() if isinstance(family, EventsAndAreas) else Footprint()
    formula = _formula(record["formula"], functions)
    block = Block(formula, family, data, footprint, record["components"], record["coefficient_prior"])
    model = Model((block,), (), bound, record["missing"], Options(**record["options"]))
    likelihood = block.likelihood
    method = ExpectationPropagation(likelihood) if part["method"] == "ep" else Laplace(likelihood)
    return assemble(model, _part(part, data, method, bound, functions), data)


def _from_smooth(tree: Record, data: Observations, functions: Mapping[str, Any]) -> Fitted:
    model = read_estimates(data.places.ds, functions=functions)
    # Format 1 has neither key, and took the replicates to be independent.
    allowance = Allowance(**tree.get("allowance", {"state": "no influence"}))
    dependence = Dependence(**tree["dependence"]) if tree.get("dependence") else None
    values, own_covariances = read_pseudo_data(data.places.ds, data)
    values, covariances = corrected(values, own_covariances, dependence)
    counts = np.cumsum([len(each["predictors"]) for each in tree["parts"]])
    parts = tuple(
        replace(
            _part(record, data, as_data(values[own], covariances[np.ix_(own, own)]), None, functions),
            errors=shared_errors(dependence, own_covariances, own),
        )
        for record, own in zip(tree["parts"], np.split(np.argsort(tree["order"]), counts[:-1]))
    )
    return Fitted(
        parts,
        group_outcome(model, data, tree["order"], allowance),
        data,
        _two_steps(tree["model"], model.family, functions),
        dependence=dependence,
    )


def _two_steps(record: Record | None, family: Any, functions: Mapping[str, Any]) -> TwoSteps | None:
    if record is None:
        return None
    # The texts are parsed again by each refit, so they are vetted here.
    formulas = [_formula(each, functions) for each in record["formulas"]]
    texts = record["smoothing"]["covariates"]
    texts = [record["arguments"]["formula"], *(texts.values() if isinstance(texts, Mapping) else [texts])]
    if {text for text in texts if text is not None} - {each.text for each in formulas}:
        raise ValueError("its formulas disagree")
    scope = {name: value for each in formulas for name, value in each.context.items()}
    scope[DIALECT_KEY] = formulas[0].dialect
    released: dict[str, Any] = {"dependence": "none"}
    smoothing = Smoothing(**released | record["smoothing"] | {"options": Options(**record["options"])})
    arguments = released | record["arguments"] | {"family": family}
    return TwoSteps(_dataset(record["dataset"]), arguments, smoothing, scope)
