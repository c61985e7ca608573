"""``xlgm.calibrate``: simulation-based calibration (Talts et al. 2018) of a fitted model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, NumericalError, XlgmWarning, list_some, warn
from ..inference.monte_carlo.proposals import States
from ..model.hyperparameters import Hyperparameter, Theta
from ..parallel.tasks import map_tasks
from ..posterior.draws import check_count
from ..posterior.fitted import Fitted, Part, Simulator
from ..posterior.posterior import Posterior
from ..posterior.summaries import coefficient_mixture
from ..posterior.validation.held_out import require_refit
from ..posterior.validation.replicates import at_fitted_rows
from ..posterior.validation.scope import require_direct
from ..solvers.interface import Pseudo

_ROWS_WATCHED = 3


def calibrate(
    posterior: Posterior, simulations: int = 200, *, seed: int = 0, progress: bool | None = None
) -> xr.Dataset:
    """Test that the method which made a posterior is right for its model and its sites.

    Each simulation draws everything from the priors, draws new responses, refits, and notes the posterior
    probability below each true value. If the posteriors are right, those ranks are uniform. Simulations run
    as Dask tasks.

    The priors must be proper, and should be plausible: data drawn from vague ones are mostly degenerate.
    Default priors keep the scale that the real data gave them; after ``max_and_smooth`` all must be stated.

    Returns
    -------
    xarray.Dataset
        ``rank`` and ``truth`` by ``simulation`` and ``quantity``: the rows of ``summary``, and the predictor (or
        each parameter) at three observations. By quantity, the ``p_value`` of a Kolmogorov-Smirnov test of
        uniformity, and the ``coverage`` of the 95% intervals. A simulation that could not be fitted is NaN.
    """
    from scipy import stats

    if not isinstance(posterior, Posterior):
        raise InputError(f"calibrate takes a fitted Posterior, not {type(posterior).__name__}.")
    simulations, simulator = (
        check_count("simulations", simulations, 2),
        _CalibrationSimulator.of(posterior._fitted),
    )
    if posterior._fitted.dependence is not None:
        warn(
            "The data's replicates are dependent, but the simulated ones are not. So calibrate() tests the two "
            "steps, and not their allowance for dependence."
        )
    seeds = np.random.SeedSequence(check_count("seed", seed, 0)).spawn(simulations)
    with warnings.catch_warnings():
        # What is odd in one simulated data set is no news about the real one.
        warnings.simplefilter("ignore", XlgmWarning)
        seconds = max(0.02, 50 * posterior._fitted.parts[0].problem.seconds)
        found = map_tasks(
            _simulate, simulator, seeds, seconds=seconds, label="Calibrating", progress=progress
        )
    if failures := [each for each in found if isinstance(each, str)]:
        problem = f"{len(failures)} of {simulations} simulations could not be fitted"
        if len(failures) == simulations:
            raise NumericalError(f"{problem}. Give the model narrower priors. The first said: {failures[0]}")
        warn(f"{problem}, which may bend the ranks. The first said: {failures[0]}")
    names = list(next(each for each in found if not isinstance(each, str)))
    values = np.array(
        [[(np.nan, np.nan) if isinstance(each, str) else each[name] for name in names] for each in found]
    )
    known = [each[np.isfinite(each)] for each in values[..., 1].T]
    return xr.Dataset(
        {
            "rank": (("simulation", "quantity"), values[..., 1]),
            "truth": (("simulation", "quantity"), values[..., 0]),
            "p_value": (
                "quantity",
                [stats.kstest(each, "uniform").pvalue if len(each) else np.nan for each in known],
            ),
            "coverage": (
                "quantity",
                [np.mean(abs(each - 0.5) < 0.475) if len(each) else np.nan for each in known],
            ),
        },
        {"quantity": names},
        {"failures": len(failures)},
    )


def _from_prior(hyperparameter: Hyperparameter, share: float) -> float:
    low, high = hyperparameter.start() + np.array([-60.0, 60.0])
    with np.errstate(all="ignore"):
        for _ in range(45):
            middle = (low + high) / 2
            low, high = (
                (middle, high)
                if hyperparameter.prior_cdf(hyperparameter.to_value(middle)) < share
                else (low, middle)
            )
    return float(hyperparameter.to_value(high))


def _draw_part(part: Part, rng: np.random.Generator) -> tuple[Theta, np.ndarray, np.ndarray]:
    """θ, the predictors at the rows, and the coefficients. The prior is the conditional on no information."""
    space, solver = part.problem.space, part.solver
    theta = space.named(np.array([_from_prior(each, rng.random()) for each in space.free]))
    zeros = np.zeros((solver.outputs, solver.rows))
    prior = solver.at(theta).condition(Pseudo(zeros, zeros, zeros * zeros[:, None]))
    state = States(solver).draw(prior.predictive(), rng, 1)[0]
    return theta, state[: zeros.size].reshape(zeros.shape), state[zeros.size :]


def _priors_of(fitted: Fitted) -> dict[str, Any]:
    found: dict[str, Any] = {
        each.name: each.setting for part in fitted.parts for each in part.problem.space.free
    }
    for predictor in fitted.predictors:
        prior = predictor.coefficients
        sds = np.sqrt(np.diag(prior.basis @ np.linalg.solve(prior.precision, prior.basis.T)))
        found |= {
            name: f"{sd:.5g} {round(mean / (sd or 1), 4) + 0.0}"
            for name, mean, sd in zip(predictor.coefficient_names, prior.mean, sds)
        }
    return found


class _PriorsMoved(InputError):
    """Not a failure of one simulation, so it ends them all."""


@dataclass(frozen=True, eq=False)
class _CalibrationSimulator:
    fitted: Fitted
    simulator: Simulator

    @classmethod
    def of(cls, fitted: Fitted) -> _CalibrationSimulator:
        refit = require_refit(fitted, "calibrate()")
        flat = [
            name
            for each in fitted.predictors
            if not each.coefficients.proper
            for name in each.coefficient_names
        ]
        flat += [
            each.name for part in fitted.parts for each in part.problem.space.free if not each.prior.proper
        ]
        flat += [c.name for each in fitted.predictors for c in each.components if not c.proper]
        if flat:
            raise InputError(
                f"calibrate() draws from the priors, and that of {list_some(flat)} is improper. Refit with proper "
                "ones, such as coefficient_prior=xlgm.priors.Normal(0, 1)."
            )
        for part in fitted.parts:
            require_direct(part, "calibrate()")
        return cls(fitted, refit.simulator(fitted))

    def refitted(self, predictors: np.ndarray, theta: Theta, rng: np.random.Generator) -> Fitted:
        new = self.simulator(predictors, theta, rng)
        before, after = _priors_of(self.fitted), _priors_of(new)
        if moved := [name for name in before if before[name] != after.get(name)]:
            raise _PriorsMoved(
                f"The default priors of {list_some(moved)} follow the data, so each simulation would be fitted "
                "under others than it was drawn from. State them, and refit."
            )
        return new

    def ranks(self, rng: np.random.Generator) -> dict[str, tuple[float, float]]:
        """Each quantity's true value, and the posterior probability below it."""
        fitted = self.fitted
        truths: dict[str, float] = {}
        found: dict[str, tuple[float, float]] = {}
        thetas, fields, coefficients = zip(*(_draw_part(part, rng) for part in fitted.parts))
        for part, theta, values in zip(fitted.parts, thetas, coefficients):
            truths |= (
                dict(zip((name for each in part.predictors for name in each.coefficient_names), values))
                | theta
            )
        predictors = np.vstack(fields)
        new = self.refitted(predictors, thetas[0], rng)
        for part in new.parts:
            names, mixture = coefficient_mixture(part)
            ranks = mixture.cdf(np.array([truths[name] for name in names]))
            free = mixture.sds.max(axis=0) > 0
            found |= {name: (truths[name], rank) for name, rank, counts in zip(names, ranks, free) if counts}
            for name, marginal in part.integrated.theta.marginals.items():
                if len(marginal.values) > 1:
                    found[name] = truths[name], np.interp(truths[name], marginal.values, marginal.cdf())
        index, (joint, sources) = fitted.observations.index, at_fitted_rows(new)
        for name in fitted.outcome.latent_quantities:
            quantity = fitted.outcome.quantities[name]
            mixture = joint.marginal(sources[new.outcome.quantities[name].outputs[0]])
            for row in np.unique(np.linspace(0, len(index) - 1, _ROWS_WATCHED).astype(int)):
                truth, at = (
                    predictors[quantity.outputs[0], row],
                    np.flatnonzero(new.observations.index == index[row]),
                )
                found[f"{name}[{index[row]}]"] = (
                    truth,
                    mixture[at].cdf(np.array([truth]))[0] if len(at) else np.nan,
                )
        return found


def _simulate(
    simulator: _CalibrationSimulator, seed: np.random.SeedSequence
) -> dict[str, tuple[float, float]] | str:
    try:
        return simulator.ranks(np.random.default_rng(seed))
    except _PriorsMoved as error:
        raise InputError(str(error)) from None
    except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
        return str(error)
