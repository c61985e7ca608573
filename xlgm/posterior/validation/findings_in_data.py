"""What the observations say about a fit's health."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from scipy import special

from ...errors import list_some
from ...inference.latent.laplace import Laplace
from ...inference.latent.refine import LaplaceError, measure_error
from ...inference.theta.mode import Mode
from ...linalg.dense import distinct_rows
from ...model.components import Nugget
from ...model.families import Likelihood
from ...parallel import single_threaded_blas
from ..fitted import Fitted, Part, conditional_at
from ..nested import NestedPredictive
from .finding import Finding
from .scope import is_direct

_MOST_ROWS_EXAMINED = 4000
# Errors of Laplace's approximation that are worth a finding, in posterior sds.
_LATENT_ERROR, _OTHER_ERROR = 0.15, 0.4


def separation(fitted: Fitted) -> list[Finding] | None:
    """Whether some change of the coefficients raises the likelihood for ever (Albert and Anderson 1984)."""
    likelihood = fitted.likelihood
    if likelihood is None or (signs := _open_sides(likelihood)) is None:
        return None
    part, predictor, censored = fitted.parts[0], fitted.predictors[0], likelihood.data.censoring is not None
    if abs(signs.sum()) == len(signs):
        cause = "Every trial is positive" if signs[0] > 0 else "Every observation is zero"
        cause = "Every observation is censored" if censored else cause
        message = f"{cause}, so the data only bound the level, and the prior decides it."
        advice = "Check the response. If it is right, state what you know in coefficient_prior."
        return [Finding("separation", message, advice, serious=True)]
    if fitted.linearisation is not None:
        return None
    matrix, mixture = predictor.design.fitted.matrix, part.integrated.coefficients
    # The search is needed only if a coefficient's posterior sd, times its column's range, is large.
    spreads = np.sqrt(mixture.weights @ mixture.variances)[part.own_coefficients] * np.ptp(matrix, axis=0)
    if not signs.any() or not (spreads > 1.5 * predictor.spread).any():
        return []
    basis = predictor.coefficients.basis
    if (direction := _separating(matrix @ basis, signs)) is None:
        return []
    effects = np.abs(basis @ direction) * np.ptp(matrix, axis=0)
    names = np.array(predictor.coefficient_names)[effects > 1e-4 * effects.max()]
    message = (
        f"The outcomes are separated by {list_some(names)}, as when a class has only "
        f"{'censored values' if censored else 'zeros'}. The data bound that effect on one side only, so the "
        "prior decides its size."
    )
    advice = "Merge the class with another, drop the term, or state what you know in coefficient_prior."
    return [Finding("separation", message, advice, serious=True)]


def _open_sides(likelihood: Likelihood) -> np.ndarray | None:
    """1 or −1 where a row's likelihood rises for ever with the predictor or against it; None if no row's can."""
    family, data = likelihood.family, likelihood.data
    if not (family.discrete or family.atom == 0):
        return None if data.censoring is None else data.censoring.astype(float)
    signs = 1.0 * (data.value >= data.size) * (family.size_field == "trials") - (data.value == 0)
    return signs if data.censoring is None else np.where(data.censoring, data.censoring, signs)


def _separating(columns: np.ndarray, signs: np.ndarray) -> np.ndarray | None:
    """A direction of the coefficients that moves no predictor of sign 0, and the others only as their sign says."""
    values, vectors = np.linalg.eigh(columns[signs == 0].T @ columns[signs == 0])
    if not (free := vectors[:, values <= 1e-11 * values.max(initial=0)]).size:
        return None
    from scipy.optimize import linprog

    gains = (columns[signs != 0] @ free) * signs[signs != 0, None]
    gains = gains[distinct_rows(gains)[0]]
    # A few rows nearly always rule separation out, so other constraints are added only when violated.
    used = np.arange(0, len(gains), 1 + len(gains) // 1000)
    while True:
        best = linprog(-gains.sum(axis=0), -gains[used], np.zeros(len(used)), bounds=(-1, 1))
        if best.x is None or (moved := gains @ best.x).max() < 1e-4:
            return None
        if not len(violated := np.setdiff1d(np.flatnonzero(moved < -1e-6), used)):
            return free @ best.x
        used = np.r_[used, violated[np.argsort(moved[violated])[:1000]]]


def dispersion(fitted: Fitted) -> list[Finding] | None:
    """From the leave-one-out transforms, whose normal scores should have unit variance and normal tails."""
    from .leave_one_out import Cavities
    from .scores import in_pieces, pit_and_tail

    if (likelihood := fitted.likelihood) is None or not is_direct(fitted.parts[0]):
        return None
    cavities, rng = Cavities.of(fitted.parts[0], likelihood, thorough=False), np.random.default_rng(0)
    rows = np.sort(rng.permutation(np.flatnonzero(cavities.proper))[:_MOST_ROWS_EXAMINED])
    if (count := len(rows)) < 10:
        return None

    def piece(chosen: np.ndarray) -> dict[str, np.ndarray]:
        forecast, data, uniforms = (
            cavities.forecast(chosen)[0],
            likelihood.data[chosen],
            rng.random(len(chosen)),
        )
        return dict(zip(("pit", "tail"), pit_and_tail(forecast, data.value, uniforms, data.censoring)))

    columns, family = in_pieces(piece, rows, fitted.observations.rows.size), likelihood.family.uncensored
    spread = math.sqrt(np.mean(special.ndtri(columns["pit"][rows].clip(1e-5, 1 - 1e-5)) ** 2))
    if spread > 1.1 and special.chdtrc(count, count * spread**2) < 1e-3:
        remedies = {"poisson": "Use xlgm.NegativeBinomial", "binomial": "Use xlgm.BetaBinomial"}
        steps = [remedies.get(family.name, "Let the family estimate its own spread")]
        steps += [] if fitted.parts[0].components_of(Nugget) else ["add xlgm.Nugget()"]
        message = (
            f"The data are overdispersed: left out in turn, observations scatter at least {spread:.2f} times as "
            "widely as the model predicts, so its intervals are too narrow."
        )
        return [Finding("dispersion", message, ", or ".join(steps) + ".")]
    tails = columns["tail"][rows]
    cutoff = max(tails.min() * 1.0001, 1e-7) if tails.min() < 1e-4 / count else 1e-3
    outliers = rows[tails < cutoff]
    if cutoff < 1e-3 or special.bdtrc(len(outliers) - 1, count, 4e-3) < 1e-4:
        message = (
            f"Some observations lie much further from their predictions than the {family.name} family allows: "
            f"those at positions {list_some(fitted.observations.index[outliers])}."
        )
        advice = (
            "Look for mistakes among the outliers of loo(). If they are real, use a family with heavier tails, such "
            "as StudentT or NegativeBinomial, or for amounts with many zeros Tweedie or Hurdle."
        )
        return [Finding("dispersion", message, advice)]
    return []


def relies_on_laplace(part: Part) -> bool:
    """Whether θ's posterior is by Laplace's approximation, for a family in which that is not exact."""
    method = part.problem.method
    return isinstance(method, Laplace) and not method.likelihood.family.quadratic


def laplace_error(part: Part, with_theta: bool) -> LaplaceError:
    """How far Laplace's approximation lies from the posterior."""
    mode = Mode(part.theta.mode, 0.0, part.theta.axes, True)
    with single_threaded_blas():
        return measure_error(part.problem, mode, part.likeliest.pseudo, with_theta)[0]


def approximation(fitted: Fitted) -> list[Finding] | None:
    if not fitted.has_observations or not all(map(is_direct, fitted.parts)):
        return None
    return [finding for part in fitted.parts for finding in _of_approximation(part)]


def _of_approximation(part: Part) -> list[Finding]:
    if not relies_on_laplace(part) or part.marginal_method == "ep":
        return []
    advice = "Refit with method='auto' or 'ep'; mcmc() gives the exact posterior to compare with."
    findings = []
    try:
        error = laplace_error(part, with_theta=True)
    except ArithmeticError:
        error = laplace_error(part, with_theta=False)
    latent, total = (0.0, 0.0) if part.nested else (error.latent, error.total)
    wrong = {
        f"the predictor's means by about {latent:.2g}": latent > _LATENT_ERROR,
        f"coefficients or totals by up to {total:.2g}": total > _OTHER_ERROR,
        f"the hyperparameters by about {error.theta:.2g}": error.theta > _OTHER_ERROR,
    }
    if any(wrong.values()):
        missed = ", and ".join(words for words, holds in wrong.items() if holds)
        message = (
            f"The likelihood is far from Gaussian. In posterior sds, Laplace's approximation misses {missed}."
        )
        findings.append(Finding("approximation", message, advice))
    kept = len(cast(NestedPredictive, part.predictives()[0]).expansion.rows) if part.nested else math.inf
    if kept < part.solver.rows:
        message = (
            f"The nested marginals take their skew from only {kept:,} of {part.solver.rows:,} observations, so "
            "they are more symmetric than they should be. Their means count them all."
        )
        findings.append(Finding("approximation", message, advice))
    return findings


def total(fitted: Fitted) -> list[Finding] | None:
    """Whether a point pattern's mean intensity adds up to its events.

    An area without events bounds its intensity from above, and a Gaussian predictor of large sd ignores that.
    """
    part, data = fitted.parts[0], fitted.observations.responses
    if fitted.outcome.rows_are_observations or data is None or not is_direct(part):
        return None
    with single_threaded_blas(), np.errstate(over="ignore"):
        conditional = conditional_at(part.solver, part.likeliest)
        pieces = data.size > 0
        mapped = (
            data.size[pieces]
            @ np.exp(conditional.mean[0] + conditional.variance / 2)[fitted.own_rows][pieces]
        )
    # At the fit's own solution the slope of each row's log likelihood is its count less its expected count.
    expected = max(float(data.totals.sum() - conditional.slope_at_mean[0, fitted.own_rows].sum()), 1.0)
    if mapped < expected + max(3 * math.sqrt(expected), 0.1 * expected):
        return []
    message = (
        f"The mean intensity adds up to {mapped / expected:.3g} times the number of events, since the field's sd "
        "is too large for a Gaussian approximation. Medians hold, but means and totals do not."
    )
    advice = (
        "Leave method at 'auto'. If the events come in tight groups, use a coarser grid, a prior that keeps the "
        "range above the groups' size, or PointProcess(overdispersion=) with their mean size."
    )
    return [Finding("total", message, advice, serious=True)]
