"""``xlgm.calibrate``: simulation-based calibration (Talts et al. 2018) of a fitted model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..errors import InputError, NumericalError, XlgmWarning, list_some, warn
from ..inference.monte_carlo.proposals import States
from ..model.hyperparameters import Hyperparameter, Theta
from ..parallel import map_tasks
from ..posterior.arguments import check_count
from ..posterior.fitted import Fitted, Part, Simulator
from ..posterior.posterior import Posterior
from ..posterior.summaries import coefficient_mixture
from ..posterior.validation.held_out import require_refit
from ..posterior.validation.replicates import at_fitted_rows
from ..posterior.validation.scope import require_direct
from ..solvers.interface import PseudoObservations

_ROWS_WATCHED = 3
#: By quantity: its true value, and the posterior probability below that.
Ranks = dict[str, tuple[float, float]]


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
    simulations, fitted = check_count("simulations", simulations, 2), posterior._fitted
    shared = fitted, _simulator(fitted)
    if fitted.dependence is not None:
        warn(
            "The data's replicates are dependent, but the simulated ones are not. So calibrate() tests the two "
            "steps, and not their allowance for dependence."
        )
    seeds = np.random.SeedSequence(check_count("seed", seed, 0)).spawn(simulations)
    with warnings.catch_warnings():
        # What is odd in one simulated data set is no news about the real one.
        warnings.simplefilter("ignore", XlgmWarning)
        seconds = max(0.02, 50 * fitted.parts[0].problem.seconds)
        runs = map_tasks(_simulate, shared, seeds, seconds=seconds, label="Calibrating", progress=progress)
    if failures := [run for run in runs if isinstance(run, str)]:
        problem = f"{len(failures)} of {simulations} simulations could not be fitted"
        if len(failures) == simulations:
            raise NumericalError(f"{problem}. Give the model narrower priors. The first said: {failures[0]}")
        warn(f"{problem}, which may bend the ranks. The first said: {failures[0]}")
    names, failed = list(next(run for run in runs if not isinstance(run, str))), (np.nan, np.nan)
    values = np.array([[failed if isinstance(run, str) else run[name] for name in names] for run in runs])
    known = [ranks[np.isfinite(ranks)] for ranks in values[..., 1].T]
    p_values = [stats.kstest(ranks, "uniform").pvalue if len(ranks) else np.nan for ranks in known]
    coverage = [np.mean(abs(ranks - 0.5) < 0.475) if len(ranks) else np.nan for ranks in known]
    variables = {
        "rank": (("simulation", "quantity"), values[..., 1]),
        "truth": (("simulation", "quantity"), values[..., 0]),
        "p_value": ("quantity", p_values),
        "coverage": ("quantity", coverage),
    }
    return xr.Dataset(variables, {"quantity": names}, {"failures": len(failures)})


def _from_prior(hyperparameter: Hyperparameter, share: float) -> float:
    """The prior's quantile, by bisection on the unbounded scale."""
    low, high = hyperparameter.start() + np.array([-60.0, 60.0])
    with np.errstate(all="ignore"):
        for _ in range(45):
            middle = (low + high) / 2
            is_below = hyperparameter.prior_cdf(hyperparameter.to_value(middle)) < share
            low, high = (middle, high) if is_below else (low, middle)
    return float(hyperparameter.to_value(high))


def _draw_part(part: Part, rng: np.random.Generator) -> tuple[Theta, np.ndarray, np.ndarray]:
    """θ, the predictors at the rows, and the coefficients. The prior is the conditional on no information."""
    space, solver = part.space, part.solver
    theta = space.named(np.array([_from_prior(free, rng.random()) for free in space.free]))
    zeros = np.zeros((solver.outputs, solver.rows))
    prior = solver.at(theta).condition(PseudoObservations(zeros, zeros, zeros * zeros[:, None]))
    state = States(solver).draw(prior.predictive(), rng, 1)[0]
    return theta, state[: zeros.size].reshape(zeros.shape), state[zeros.size :]


def _coefficient_priors(fitted: Fitted) -> dict[str, tuple[float, float]]:
    """The mean and sd of each."""
    priors: dict[str, tuple[float, float]] = {}
    for predictor in fitted.predictors:
        prior = predictor.coefficients
        sds = np.sqrt(np.diag(prior.basis @ np.linalg.solve(prior.precision, prior.basis.T)))
        priors.update(zip(predictor.coefficient_names, zip(prior.mean, sds)))
    return priors


def _moved_priors(old: Fitted, new: Fitted) -> list[str]:
    """The parameters whose prior differs: for a coefficient, by over a ten-thousandth of its sd."""
    settings, priors = {free.name: free.setting for free in new.hyperparameters}, _coefficient_priors(new)
    moved = [free.name for free in old.hyperparameters if free.setting != settings.get(free.name)]
    for name, (mean, sd) in _coefficient_priors(old).items():
        if not np.allclose(priors.get(name, np.nan), (mean, sd), rtol=0, atol=1e-4 * (sd or 1)):
            moved.append(name)
    return moved


def _simulator(fitted: Fitted) -> Simulator:
    refit = require_refit(fitted, "calibrate()")
    if (responses := fitted.observations.responses) is not None and responses.weight is not None:
        raise InputError(
            "calibrate() has no meaning with weights=, since simulated observations do not repeat as weighted rows "
            "do. Calibrate the same model without them."
        )
    if flat := fitted.improper_priors:
        raise InputError(
            f"calibrate() draws from the priors, and that of {list_some(flat)} is improper. Refit with proper "
            "ones, such as coefficient_prior=xlgm.priors.Normal(0, 1)."
        )
    for part in fitted.parts:
        require_direct(part, "calibrate()")
    return refit.simulator(fitted)


def _parameter_ranks(new: Fitted, truths: Mapping[str, float]) -> Ranks:
    results: Ranks = {}
    for part in new.parts:
        names, mixture = coefficient_mixture(part)
        ranks, sds = mixture.cdf(np.array([truths[name] for name in names])), mixture.sds.max(axis=0)
        results |= {name: (truths[name], rank) for name, rank, sd in zip(names, ranks, sds) if sd > 0}
        for name, marginal in part.densities.items():
            results[name] = truths[name], np.interp(truths[name], marginal.values, marginal.cdf())
    return results


def _predictor_ranks(fitted: Fitted, new: Fitted, predictors: np.ndarray) -> Ranks:
    """At a few of the fitted rows. The rank is NaN if the new fit left that row out."""
    index, (joint, sources), results = fitted.observations.index, at_fitted_rows(new), {}
    for name in fitted.outcome.latent_quantities:
        mixture = joint.marginal(sources[new.outcome.quantities[name].outputs[0]])
        for row in np.unique(np.linspace(0, len(index) - 1, _ROWS_WATCHED).astype(int)):
            truth = predictors[fitted.outcome.quantities[name].outputs[0], row]
            at = np.flatnonzero(new.observations.index == index[row])
            rank = mixture[at].cdf(np.array([truth]))[0] if len(at) else np.nan
            results[f"{name}[{index[row]}]"] = truth, rank
    return results


def _simulate(shared: tuple[Fitted, Simulator], seed: np.random.SeedSequence) -> Ranks | str:
    """One simulation's ranks, or why it could not be fitted."""
    (fitted, simulator), rng = shared, np.random.default_rng(seed)
    truths: dict[str, float] = {}
    try:
        thetas, fields, coefficients = zip(*(_draw_part(part, rng) for part in fitted.parts))
        for part, theta, values in zip(fitted.parts, thetas, coefficients):
            truths |= dict(zip(part.coefficient_names, values)) | theta
        new = simulator(predictors := np.vstack(fields), thetas[0], rng)
        if not (moved := _moved_priors(fitted, new)):
            return _parameter_ranks(new, truths) | _predictor_ranks(fitted, new, predictors)
    except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
        return str(error)
    raise InputError(
        f"The default priors of {list_some(moved)} follow the data, so each simulation would be fitted "
        "under others than it was drawn from. State them, and refit."
    )
