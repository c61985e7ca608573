"""A fit as a record: the declarations, the fitted rows, θ, and each support point's pseudo-observations.

Solvers are rebuilt from these when the file is loaded, so no factorisation is stored.
"""

from __future__ import annotations

import os
from pathlib import Path

import xarray as xr

from ..inference.theta.integrate import Support
from ..inference.theta.result import ThetaPosterior
from ..model.hyperparameters import Hyperparameter
from ..model.predictor import LinearPredictor
from ..solvers.assembly import recipe_of
from ..storage.blocks import block_record
from ..storage.container import write
from ..storage.record import FORMAT, Record
from .accuracy import Accuracy
from .fitted import Fitted, Part
from .lean import without_rasters
from .own_classes import figures_of


def save(fitted: Fitted, path: str | os.PathLike[str], grid: bool) -> Path:
    datasets: list[xr.Dataset] = []
    blocks = []
    for response in fitted.responses.values() or [fitted]:
        data = response.observations
        ds = data.places.ds if grid else without_rasters(data, response.outcome.saved_variables)
        designs = [
            (linear.design, fit.observations)
            for linear, fit in zip(response.predictors, response.by_predictor)
        ]
        blocks.append(block_record(data, designs, position_of(ds, datasets)))
    record = Record(
        "fit",
        datasets=datasets,
        blocks=blocks,
        shared=[],
        outcome=fitted.outcome.record(fitted),
        model=None,
        parts=[_part_record(part) for part in fitted.parts],
    )
    return write(record if fitted.refit is None else fitted.refit.add_to_record(record, grid), path)


def position_of(ds: xr.Dataset, datasets: list[xr.Dataset]) -> int:
    """It is added if it is not there yet."""
    for position, other in enumerate(datasets):
        if ds.identical(other):
            return position
    datasets.append(ds)
    return len(datasets) - 1


def _part_record(part: Part) -> Record:
    method, recipe, mixture = part.problem.method, recipe_of(part.solver), part.integrated.coefficients
    # In the Smooth step the pseudo-observations are the estimates, which the Dataset holds.
    with_pseudo = method.fixed_pseudo is None
    return Record(
        "part",
        fitted_under=part.format or FORMAT,
        predictors=[_predictor_record(predictor) for predictor in part.predictors],
        hyperparameters=list(map(_hyperparameter_record, part.problem.space.everything)),
        method=method.name,
        marginal_method=part.marginal_method,
        solver=Record("solver", name=recipe["solver"], seed=recipe.get("seed", 0)),
        theta=_theta_record(part.integrated.theta),
        coefficients=Record(
            "normal_mixture", weights=mixture.weights, means=mixture.means, variances=mixture.variances
        ),
        support=[_support_record(point, with_pseudo) for point in part.integrated.support],
        accuracy=part.accuracy and _accuracy_record(part.accuracy),
        choices=part.choices,
        monte_carlo_error=part.monte_carlo_error,
        **({"own_checks": figures} if (figures := figures_of(part)) else {}),
    )


def _predictor_record(predictor: LinearPredictor) -> Record:
    prior = predictor.coefficients
    return Record(
        "predictor",
        prefix=predictor.prefix,
        spread=predictor.spread,
        coefficient_prior=Record(
            "coefficient_prior",
            names=list(prior.names),
            mean=prior.mean,
            basis=prior.basis,
            precision=prior.precision,
            log_determinant=prior.log_determinant,
            proper=prior.proper,
        ),
        components=list(predictor.components),
        **({} if predictor.block is None else {"block": predictor.block, "loadings": predictor.loadings}),
    )


def _hyperparameter_record(parameter: Hyperparameter) -> Record:
    return Record(
        "hyperparameter",
        name=parameter.name,
        setting=parameter.setting,
        guess=parameter.guess,
        bounds=list(parameter.domain),
        **({} if parameter.unit == 1 else {"unit": parameter.unit}),
    )


def _theta_record(theta: ThetaPosterior) -> Record:
    return Record(
        "theta",
        rule=theta.design,
        values=theta.values,
        weights=theta.weights,
        log_likelihoods=theta.log_likelihoods,
        marginals={
            name: Record("marginal", values=marginal.values, density=marginal.density)
            for name, marginal in theta.marginals.items()
        },
        log_evidence=theta.log_evidence,
        mode=theta.mode,
        covariance_root=theta.axes,
        troubles=[Record("trouble", message=message, advice=advice) for message, advice in theta.troubles],
    )


def _support_record(point: Support, with_pseudo: bool) -> Record:
    pseudo = point.pseudo
    stored = Record(
        "pseudo_observations", anchor=pseudo.anchor, slope=pseudo.slope, precision=pseudo.precision
    )
    return Record(
        "support_point",
        weight=point.weight,
        theta=point.theta,
        pseudo_observations=stored if with_pseudo else None,
    )


def _accuracy_record(accuracy: Accuracy) -> Record:
    return Record(
        "accuracy",
        parameters=accuracy.parameters,
        means=accuracy.means,
        sds=accuracy.sds,
        evidence=accuracy.evidence,
        all_sites=accuracy.whole,
    )
