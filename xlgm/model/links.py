"""Link functions: from a family's mean to the predictor, and back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

Function = Callable[[np.ndarray], np.ndarray]
Pair = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Link:
    """An increasing map ``forward`` from means inside ``bounds`` to the real line.

    A link for probabilities also gives log p and log(1 − p) in forms that hold in the far tails:
    ``logs`` returns the two, and ``success`` and ``failure`` the slope and the negated second
    derivative of each.
    """

    name: str
    forward: Function
    inverse: Function
    bounds: tuple[float, float]
    logs: Pair | None = None
    success: Pair | None = None
    failure: Pair | None = None

    def __reduce__(self) -> tuple[Callable[[str], Link], tuple[str]]:
        return get_link, (self.name,)

    def threshold(self, mean: np.ndarray) -> np.ndarray:
        """``forward``, with infinities for values that the mean cannot reach."""
        with np.errstate(divide="ignore"):
            return self.forward(np.clip(mean, *self.bounds))


def _expit(predictor: np.ndarray) -> np.ndarray:
    """Several times faster than SciPy's, whose loop is not vectorised."""
    return 1 / (1 + np.exp(np.minimum(-predictor, 700)))


def _logit_logs(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shared = np.log1p(np.exp(-np.abs(predictor)))
    return np.minimum(predictor, 0) - shared, np.minimum(-predictor, 0) - shared


def _logit_success(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rest = special.expit(-predictor)
    return rest, rest * special.expit(predictor)


def _probit_success(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slope = math.sqrt(2 / math.pi) / special.erfcx(-predictor / math.sqrt(2))
    return slope, np.clip(slope * (slope + predictor), 0, 1)


def _mirrored(success: Pair) -> Pair:
    def failure(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, curvature = success(-predictor)
        return -slope, curvature

    return failure


def _hazard(predictor: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(predictor, -700, 600))


def _cloglog_success(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    hazard = _hazard(predictor)
    slope = 1 / special.exprel(np.minimum(hazard, 700))
    return slope, slope * np.where(hazard < 1e-5, hazard / 2, np.minimum(hazard, 700) + slope - 1)


LINKS = {
    link.name: link
    for link in (
        Link("identity", np.positive, np.positive, (-math.inf, math.inf)),
        Link("log", np.log, np.exp, (0.0, math.inf)),
        Link(
            "logit", special.logit, _expit, (0.0, 1.0), _logit_logs, _logit_success, _mirrored(_logit_success)
        ),
        Link(
            "probit",
            special.ndtri,
            special.ndtr,
            (0.0, 1.0),
            lambda predictor: (special.log_ndtr(predictor), special.log_ndtr(-predictor)),
            _probit_success,
            _mirrored(_probit_success),
        ),
        Link(
            "cloglog",
            lambda mean: np.log(-np.log1p(-mean)),
            lambda predictor: -np.expm1(-_hazard(predictor)),
            (0.0, 1.0),
            lambda predictor: (np.log(-np.expm1(-_hazard(predictor))), -_hazard(predictor)),
            _cloglog_success,
            lambda predictor: (-_hazard(predictor), _hazard(predictor)),
        ),
    )
}


def get_link(name: str) -> Link:
    return LINKS[name]
