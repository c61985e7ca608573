"""The coefficients' prior, and the scaled coordinates in which they are solved for."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..errors import InputError, list_some, suggest
from .priors import Flat, MultivariateNormal, Normal

# Default prior sds, in units of the predictor's plausible variation.
_SLOPE_SD = 5.0
_LEVEL_SD = 10.0
# Keeps the default proper for collinear columns.
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class CoefficientPrior:
    """Coefficients as ``mean + basis @ b``, where ``b`` has mean zero and this ``precision``.

    The density of ``b`` at zero is ``exp(log_determinant / 2) / (2π)^(len(b) / 2)``, also where it is flat.
    """

    names: tuple[str, ...]
    mean: np.ndarray
    basis: np.ndarray
    precision: np.ndarray
    log_determinant: float
    proper: bool

    @classmethod
    def independent(cls, priors: Sequence[CoefficientPrior]) -> CoefficientPrior:
        """Several sets of coefficients, one after another."""
        return cls(
            tuple(name for prior in priors for name in prior.names),
            np.concatenate([prior.mean for prior in priors]),
            block_diag(*(prior.basis for prior in priors)),
            block_diag(*(prior.precision for prior in priors)),
            sum(prior.log_determinant for prior in priors),
            all(prior.proper for prior in priors),
        )


def coefficient_prior(
    prior: Any, names: Sequence[str], matrix: np.ndarray, weights: np.ndarray, level: float, spread: float
) -> CoefficientPrior:
    """Resolve ``coefficient_prior=`` for a design, whose rows count by ``weights``.

    By default the mean predictor is normal around ``level``, and the slopes have a g-prior, which is
    the same in any units and for any linear recoding of the covariates.
    """
    settings = _by_name(prior, names)
    free = np.array([not isinstance(each, Real) for each in settings], bool)
    mean = np.array([0.0 if is_free else float(each) for each, is_free in zip(settings, free)])
    share = weights / weights.sum()
    centres = share @ matrix
    intercept = next((i for i, name in enumerate(names) if name == "Intercept" and free[i]), None)
    basis = _scaling(matrix, share, centres, intercept)[:, free]

    # The prior is a product of unit normals on `factors @ coefficients - targets`.
    if isinstance(prior, MultivariateNormal):
        factors = _root(prior.precision)
        targets = factors @ prior.mean
    else:
        factors, targets = _stated_factors(settings)
        default = np.array([each is None for each in settings], bool)
        weak, weak_targets = _default_factors(matrix, share, centres, default, intercept, level, spread)
        factors, targets = np.vstack([factors, weak]), np.concatenate([targets, weak_targets])
    if intercept is not None:
        mean[intercept] = level - centres @ mean
    scaled = factors @ basis
    norms = np.linalg.norm(scaled, axis=1)
    unit = scaled / norms[:, None]
    if len(factors):
        mean = mean + basis @ np.linalg.lstsq(unit, (targets - factors @ mean) / norms, rcond=1e-15)[0]

    flat = len(basis.T) - len(factors)
    if flat:
        _require_identified(matrix[weights > 0], basis, np.linalg.svd(unit)[2][len(factors) :].T, names)
    log_determinant = flat * math.log(2 * math.pi) + 2 * np.linalg.slogdet(basis[free])[1]
    if len(factors):
        log_determinant += 2 * np.log(np.abs(np.diag(np.linalg.qr(factors[:, free].T, mode="r")))).sum()
    return CoefficientPrior(tuple(names), mean, basis, scaled.T @ scaled, float(log_determinant), not flat)


def _by_name(prior: Any, names: Sequence[str]) -> list[Any]:
    if isinstance(prior, MultivariateNormal):
        if len(prior.mean) != len(names):
            raise InputError(
                f"The MultivariateNormal prior has {len(prior.mean)} elements, but the formula has "
                f"{len(names)} coefficients: {list_some(names, 20)}."
            )
        return [prior] * len(names)
    for name in prior if isinstance(prior, Mapping) else ():
        if name not in names:
            raise InputError(
                f"coefficient_prior names {name!r}, which is no coefficient. {suggest(name, names)}"
            )
    settings = [prior.get(name) if isinstance(prior, Mapping) else prior for name in names]
    for name, each in zip(names, settings):
        fixed = isinstance(prior, Mapping) and isinstance(each, Real) and math.isfinite(each)
        if not (each is None or fixed or (isinstance(each, Normal | Flat) and each.on is None)):
            raise InputError(
                f"The prior of the coefficient {name!r} must be Normal or Flat, or in a mapping a number that "
                f"fixes it, not {each!r}."
            )
    return settings


def _scaling(matrix: np.ndarray, share: np.ndarray, centres: np.ndarray, intercept: int | None) -> np.ndarray:
    """The basis in which columns are centred, where an intercept allows, and have unit size."""
    basis = np.eye(len(centres))
    if intercept is not None:
        basis[intercept] = np.where(np.arange(len(centres)) == intercept, 1.0, -centres)
    return basis / _sizes(matrix @ basis, share, centres)


def _sizes(columns: np.ndarray, share: np.ndarray, centres: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(share @ columns**2)
    return np.where(sizes > 1e-12 * np.abs(centres), sizes, np.where(centres == 0, 1.0, np.abs(centres)))


def _root(precision: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.where(np.diag(precision) > 0, np.diag(precision), 1.0))
    values, vectors = np.linalg.eigh(precision / np.outer(sizes, sizes))
    return (vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])).T * sizes


def _stated_factors(settings: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    stated = [index for index, each in enumerate(settings) if isinstance(each, Normal)]
    sds, means = (np.array([getattr(settings[i], part) for i in stated]) for part in ("sd", "mean"))
    return np.eye(len(settings))[stated] / sds[:, None], means / sds


def _default_factors(
    matrix: np.ndarray,
    share: np.ndarray,
    centres: np.ndarray,
    default: np.ndarray,
    intercept: int | None,
    level: float,
    spread: float,
) -> tuple[np.ndarray, np.ndarray]:
    slopes = default & (np.arange(len(default)) != intercept)
    columns = matrix[:, slopes] - (0.0 if intercept is None else centres[slopes])
    sizes = _sizes(columns, share, centres[slopes])
    columns = columns / sizes
    gram = (columns.T * share) @ columns
    # A constant column says nothing, and keeps the prior of a single one.
    gram[np.diag_indices_from(gram)] = 1 + _RIDGE
    # With no intercept the slopes must carry the level too.
    sd = _SLOPE_SD * (spread if intercept is not None else math.hypot(spread, level))
    factors = np.zeros((len(gram), len(default)))
    factors[:, slopes] = np.linalg.cholesky(gram).T * sizes / sd
    targets = np.zeros(len(gram))
    if intercept is not None and default[intercept]:
        sd = _LEVEL_SD * spread
        return np.vstack([factors, centres / sd]), np.append(targets, level / sd)
    return factors, targets


def _require_identified(
    matrix: np.ndarray, basis: np.ndarray, flat: np.ndarray, names: Sequence[str]
) -> None:
    columns = matrix @ basis @ flat
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    if values[0] < 1e-13 * max(values[-1], 1.0):
        effects = np.abs(basis @ flat @ vectors[:, 0]) * np.maximum(np.abs(matrix).max(axis=0), 1e-300)
        involved = [name for name, each in zip(names, effects) if each > 1e-6 * effects.max()]
        raise InputError(
            f"The columns {list_some(involved)} are collinear, so under a flat prior their coefficients "
            "are not determined. Drop one of them, or use the default coefficient_prior."
        )
