"""What the observations say about a fit's health."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ...errors import list_some
from ...inference.latent.laplace import Laplace
from ...linalg.dense import distinct_rows
from ...model.components import Nugget
from ...parallel.tasks import single_threaded_blas
from ..fitted import Fitted, conditional_at
from ..nested import NestedPredictive
from .finding import Finding
from .scope import is_direct

_MOST_ROWS_EXAMINED = 4000
# Errors of Laplace's approximation that are worth a finding, in posterior sds.
_LATENT_ERROR, _OTHER_ERROR = 0.15, 0.4


def separation(fitted: Fitted) -> list[Finding] | None:
    """Whether some change of the coefficients raises the likelihood for ever (Albert and Anderson 1984)."""
    likelihood = fitted.likelihood
    if likelihood is None or not (likelihood.family.discrete or likelihood.family.atom == 0):
        return None
    part, predictor, data = fitted.parts[0], fitted.predictors[0], likelihood.data
    signs = 1.0 * (data.value >= data.size) * (likelihood.family.size_field == "trials") - (data.value == 0)
    if abs(signs.sum()) == len(signs):
        message = (
            f"{'Every trial is positive' if signs[0] > 0 else 'Every observation is zero'}, so the data "
        )
        message += "only bound the level, and the prior decides it."
        advice = "Check the response. If it is right, state what you know in coefficient_prior."
        return [Finding("separation", message, advice, serious=True)]
    if fitted.linearisation is not None:
        return None
    matrix, mixture = predictor.design.fitted.matrix, part.integrated.coefficients
    # Only a coefficient that the data leave loose is worth the search.
    if (
        not signs.any()
        or not (np.sqrt(mixture.weights @ mixture.variances) * np.ptp(matrix, axis=0) > 1.5).any()
    ):
        return []
    basis = predictor.coefficients.basis
    if (direction := _separating(matrix @ basis, signs)) is None:
        return []
    effects = np.abs(basis @ direction) * np.ptp(matrix, axis=0)
    names = [name for name, each in zip(predictor.coefficient_names, effects) if each > 1e-4 * effects.max()]
    message = (
        f"The outcomes are separated by {list_some(names)}, as when a class has only zeros. The data bound that "
        "effect on one side only, so the prior decides its size."
    )
    advice = "Merge the class with another, drop the term, or state what you know in coefficient_prior."
    return [Finding("separation", message, advice, serious=True)]


def _separating(columns: np.ndarray, signs: np.ndarray) -> np.ndarray | None:
    """A direction that moves no row of sign 0, and each of the others only its own way."""
    values, vectors = np.linalg.eigh(columns[signs == 0].T @ columns[signs == 0])
    if not (free := vectors[:, values <= 1e-11 * values.max(initial=0)]).size:
        return None
    from scipy.optimize import linprog

    gains = (columns[signs != 0] @ free) * signs[signs != 0, None]
    gains = gains[distinct_rows(gains)[0]]
    # A few rows nearly always rule separation out, so the others are brought in only as they object.
    used = np.arange(0, len(gains), 1 + len(gains) // 1000)
    while True:
        best = linprog(-gains.sum(axis=0), -gains[used], np.zeros(len(used)), bounds=(-1, 1))
        if best.x is None or (moved := gains @ best.x).max() < 1e-4:
            return None
        if not len(objecting := np.setdiff1d(np.flatnonzero(moved < -1e-6), used)):
            return free @ best.x
        used = np.r_[used, objecting[np.argsort(moved[objecting])[:1000]]]


def dispersion(fitted: Fitted) -> list[Finding] | None:
    """From the leave-one-out transforms, whose normal scores should have unit variance and normal tails."""
    from .leave_one_out import Cavities
    from .scores import in_pieces, transformed

    if (likelihood := fitted.likelihood) is None or not is_direct(fitted.parts[0]):
        return None
    cavities, rng, size = (
        Cavities.of(fitted.parts[0], likelihood, thorough=False),
        np.random.default_rng(0),
        len(likelihood.data.value),
    )
    rows = np.sort(rng.permutation(np.flatnonzero(cavities.proper))[:_MOST_ROWS_EXAMINED])
    if (count := len(rows)) < 10:
        return None

    def piece(some: np.ndarray) -> dict[str, np.ndarray]:
        found = transformed(cavities.forecast(some)[0], likelihood.data.value[some], rng.random(len(some)))
        return dict(zip(("pit", "tail"), found))

    columns, family = in_pieces(piece, rows, size), likelihood.family
    spread = math.sqrt(np.mean(special.ndtri(columns["pit"][rows].clip(1e-5, 1 - 1e-5)) ** 2))
    if spread > 1.1 and special.chdtrc(count, count * spread**2) < 1e-3:
        cures = {"poisson": "Use xlgm.NegativeBinomial", "binomial": "Use xlgm.BetaBinomial"}
        steps = [cures.get(family.name, "Let the family estimate its own spread")]
        steps += ["add xlgm.Nugget()"] * (
            not any(isinstance(each, Nugget) for each in fitted.predictors[0].components)
        )
        message = (
            f"The data are overdispersed: left out in turn, observations scatter at least {spread:.2f} times as "
            "widely as the model predicts, so its intervals are too narrow."
        )
        return [Finding("dispersion", message, ", or ".join(steps) + ".")]
    tails = columns["tail"][rows]
    far = max(tails.min() * 1.0001, 1e-7) if tails.min() < 1e-4 / count else 1e-3
    wild = rows[tails < far]
    if far < 1e-3 or special.bdtrc(len(wild) - 1, count, 4e-3) < 1e-4:
        message = (
            f"Some observations lie much further from their predictions than the {family.name} family allows: "
            f"those at positions {list_some(fitted.observations.index[wild])}."
        )
        advice = (
            "Look for mistakes among the outliers of loo(). If they are real, use a family with heavier tails, such "
            "as StudentT or NegativeBinomial, or for amounts with many zeros Hurdle."
        )
        return [Finding("dispersion", message, advice)]
    return []


def approximation(fitted: Fitted) -> list[Finding] | None:
    from .approximation import laplace_error

    part, likelihood = fitted.parts[0], fitted.likelihood
    if likelihood is None or not is_direct(part):
        return None
    if (
        part.marginal_method == "ep"
        or likelihood.family.quadratic
        or not isinstance(part.problem.method, Laplace)
    ):
        return []
    advice, found = "Refit with method='auto' or 'ep'; mcmc() gives the exact posterior to compare with.", []
    try:
        error = laplace_error(part, with_theta=True)
    except ArithmeticError:
        error = laplace_error(part, with_theta=False)
    wrong = {
        f"the predictor's means by about {error.latent:.2g}": not part.nested
        and error.latent > _LATENT_ERROR,
        f"coefficients or totals by up to {error.total:.2g}": not part.nested and error.total > _OTHER_ERROR,
        f"the hyperparameters by about {error.theta:.2g}": error.theta > _OTHER_ERROR,
    }
    if any(wrong.values()):
        missed = ", and ".join(words for words, holds in wrong.items() if holds)
        message = (
            f"The likelihood is far from Gaussian. In posterior sds, Laplace's approximation misses {missed}."
        )
        found.append(Finding("approximation", message, advice))
    first = part.predictives()[0] if part.nested else None
    if isinstance(first, NestedPredictive) and (kept := len(first.expansion.rows)) < part.solver.rows:
        message = (
            f"The nested marginals take their skew from only {kept:,} of {part.solver.rows:,} observations, so "
            "they are more symmetric than they should be. Their means count them all."
        )
        found.append(Finding("approximation", message, advice))
    return found


def total(fitted: Fitted) -> list[Finding] | None:
    """An empty piece bounds its intensity from above. A Gaussian predictor of large sd ignores that bound."""
    part, data = fitted.parts[0], fitted.observations.responses
    if fitted.outcome.rows_are_observations or data is None or not is_direct(part):
        return None
    with single_threaded_blas(), np.errstate(over="ignore"):
        conditional = conditional_at(part.solver, part.likeliest)
        pieces = data.size > 0
        mapped = data.size[pieces] @ np.exp(conditional.mean[0] + conditional.variance / 2)[pieces]
    # At the fit's own solution each row's force is its count less its expected count.
    expected = max(float(data.value.sum() - conditional.force.sum()), 1.0)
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
