"""``xlgm.load``: a posterior again, from the record that `Posterior.save` stored."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..inference.groups.dependence import Dependence
from ..inference.latent.ep import ExpectationPropagation
from ..inference.latent.laplace import Laplace
from ..inference.latent.method import Method
from ..inference.theta.integrate import Integrated, NormalMixture, Support
from ..inference.theta.result import Marginal, ThetaPosterior, Trouble
from ..inference.theta.surface import ThetaProblem
from ..model.blocks.observations import Observations
from ..model.blocks.stack import stack
from ..model.blocks.two_parts import parts_of
from ..model.coefficients import CoefficientPrior
from ..model.estimates import read_estimates
from ..model.formula.parsing import Formula
from ..model.hyperparameters import Hyperparameter, ThetaSpace
from ..model.nonlinear import BoundNonLinear
from ..model.predictor import LinearPredictor
from ..parallel import single_threaded_blas
from ..posterior.accuracy import Accuracy
from ..posterior.fitted import Fitted, Part
from ..posterior.outcomes.groups import Allowance
from ..posterior.own_classes import require_same_figures
from ..posterior.posterior import Posterior
from ..solvers.assembly import build_solver
from ..solvers.interface import PseudoObservations
from ..storage.blocks import block_from, design_from, formula_from, observations_from
from ..storage.container import explaining_failures, read
from ..storage.record import FORMAT, Record
from .dependence import shared_errors
from .max_and_smooth import TwoSteps
from .model import Model
from .options import Options
from .smooth import as_data, corrected, group_outcome, read_pseudo_data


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
    record = read(path, functions or {})
    with explaining_failures(path), single_threaded_blas():
        return Posterior(rebuild(record, functions or {}))


def rebuild(fit: Record, functions: Mapping[str, Any]) -> Fitted:
    """From the record of a file of any format."""
    _require_solvers(fit)
    by_outcome = {"outcome_responses": _fitted_responses, "outcome_groups": _fitted_groups}
    return by_outcome[fit["outcome"].kind](fit, functions)


def _require_solvers(fit: Record) -> None:
    solvers = {part["solver"]["name"] for part in fit["parts"]}
    for name in solvers | ({fit["model"]["options"]["solver"]} if fit["model"] else set()):
        try:
            Options(solver=name)
        except InputError as unknown:
            raise InputError(
                f"The fit was made with the solver {name!r}. If that is your own, register it before loading. "
                "If not, the file is from a later xlgm. Upgrade xlgm to open it."
            ) from unknown


def _fitted_responses(fit: Record, functions: Mapping[str, Any]) -> Fitted:
    stored, datasets = fit["model"], fit["datasets"]
    frame = datasets[stored["dataset"]] if "dataset" in stored else None
    blocks = [
        block_from(block, observations_from(block, datasets, frame), functions) for block in fit["blocks"]
    ]
    model = Model(
        tuple(blocks), tuple(fit["shared"]), stored["missing"], Options.from_record(stored["options"]), frame
    )
    by_prefix = {
        part.prefix: (part, design)
        for block, record in zip(blocks, fit["blocks"])
        for part, design in zip(parts_of(block), record["designs"], strict=True)
    }
    parts = []
    for record in fit["parts"]:
        members = [by_prefix[predictor["prefix"]] for predictor in record["predictors"]]
        predictors = [
            _predictor(predictor, design, block.data, block.nonlinear, block.formula)
            for predictor, (block, design) in zip(record["predictors"], members)
        ]
        data, likelihood = stack([block for block, _ in members], predictors[0].block is not None)
        method = ExpectationPropagation(likelihood) if record["method"] == "ep" else Laplace(likelihood)
        parts.append(_part(record, predictors, data, method))
    return model.assemble(parts)


def _fitted_groups(fit: Record, functions: Mapping[str, Any]) -> Fitted:
    data = observations_from(fit["blocks"][0], fit["datasets"])
    model, outcome = read_estimates(data.places.ds, functions=functions), fit["outcome"]
    dependence = outcome["dependence"] and _dependence(outcome["dependence"])
    values, uncorrected = read_pseudo_data(data.places.ds, data)
    values, covariances = corrected(values, uncorrected, dependence)
    records = [predictor for part in fit["parts"] for predictor in part["predictors"]]
    predictors = [
        _predictor(record, design, data, None, formula_from(design["formula"], functions))
        for record, design in zip(records, fit["blocks"][0]["designs"], strict=True)
    ]
    parts, start, parameter_of_predictor = [], 0, np.argsort(outcome["order"])
    for record in fit["parts"]:
        span = slice(start, start + len(record["predictors"]))
        parameters = parameter_of_predictor[span]
        method = as_data(values[parameters], covariances[np.ix_(parameters, parameters)])
        part = _part(record, predictors[span], data, method)
        parts.append(replace(part, errors=shared_errors(dependence, uncorrected, parameters)))
        start = span.stop
    return Fitted(
        tuple(parts),
        group_outcome(model, data, outcome["order"], _allowance(outcome["allowance"])),
        data,
        fit["model"] and TwoSteps.from_record(fit, model.family, functions),
        dependence=dependence,
    )


def _predictor(
    record: Record, design: Record, data: Observations, nonlinear: BoundNonLinear | None, formula: Formula
) -> LinearPredictor:
    return LinearPredictor(
        design=design_from(design, data, nonlinear, record["spread"], formula),
        coefficients=_coefficient_prior(record["coefficient_prior"]),
        components=tuple(record["components"]),
        spread=record["spread"],
        prefix=record["prefix"],
        block=record.get("block"),
        loadings=record.get("loadings", {}),
        at_cells=data.rows.cells is not None,
    )


def _part(record: Record, predictors: Sequence[LinearPredictor], data: Observations, method: Method) -> Part:
    support = tuple(_support(point, method) for point in record["support"])
    recipe, mixture = record["solver"], record["coefficients"]
    solver = build_solver(
        predictors, data.rows, data.places.grid, support[0].theta, solver=recipe["name"], seed=recipe["seed"]
    )
    space = ThetaSpace(
        Hyperparameter(
            entry["name"],
            entry["setting"],
            entry["guess"],
            tuple(entry["bounds"]),
            unit=entry.get("unit", 1.0),
        )
        for entry in record["hyperparameters"]
    )
    coefficients = NormalMixture(mixture["weights"], mixture["means"], mixture["variances"])
    part = Part(
        predictors=tuple(predictors),
        problem=ThetaProblem(solver, method, space),
        integrated=Integrated(_theta(record["theta"]), coefficients, support),
        choices=record["choices"],
        marginal_method=record["marginal_method"],
        accuracy=record["accuracy"] and _accuracy(record["accuracy"]),
        format=None if record["fitted_under"] == FORMAT else record["fitted_under"],
        monte_carlo_error=record["monte_carlo_error"],
    )
    require_same_figures(part, record.get("own_checks", {}))
    return part


def _support(record: Record, method: Method) -> Support:
    if method.fixed_pseudo is not None:
        return Support(record["weight"], record["theta"], method.fixed_pseudo)
    pseudo = record["pseudo_observations"]
    return Support(
        record["weight"],
        record["theta"],
        PseudoObservations(pseudo["anchor"], pseudo["slope"], pseudo["precision"]),
    )


def _coefficient_prior(record: Record) -> CoefficientPrior:
    return CoefficientPrior(
        names=tuple(record["names"]),
        mean=record["mean"],
        basis=record["basis"],
        precision=record["precision"],
        log_determinant=record["log_determinant"],
        proper=record["proper"],
    )


def _theta(record: Record) -> ThetaPosterior:
    return ThetaPosterior(
        design=record["rule"],
        values=record["values"],
        weights=record["weights"],
        log_likelihoods=record["log_likelihoods"],
        marginals={
            name: Marginal(marginal["values"], marginal["density"])
            for name, marginal in record["marginals"].items()
        },
        log_evidence=record["log_evidence"],
        mode=record["mode"],
        axes=record["covariance_root"],
        troubles=tuple(Trouble(trouble["message"], trouble["advice"]) for trouble in record["troubles"]),
    )


def _accuracy(record: Record) -> Accuracy:
    return Accuracy(
        record["parameters"], record["means"], record["sds"], record["evidence"], record["all_sites"]
    )


def _allowance(record: Record) -> Allowance:
    return Allowance(
        record["state"],
        record["time_blocks"],
        record["shared"],
        record["autocorrelation"],
        record["inflation"],
    )


def _dependence(record: Record) -> Dependence:
    return Dependence(
        record["inflation"],
        record["shift"],
        record["directions"],
        record["autocorrelation"],
        record["widening"],
    )
