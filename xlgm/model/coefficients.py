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
SLOPE_SD = 5.0
_LEVEL_SD = 10.0
# Sums over cells often bound a coefficient on one side only, such as that of a class with few cases. So there the
# slopes, and the step between a column's two values, have this sd.
SD_AT_CELLS = 2.0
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
    prior: Any,
    names: Sequence[str],
    matrix: np.ndarray,
    weights: np.ndarray,
    level: float,
    spread: float,
    at_cells: bool = False,
) -> CoefficientPrior:
    """Resolve ``coefficient_prior=`` for a design, whose rows count by ``weights``.

    By default the mean predictor is normal around ``level``, and the slopes have a g-prior, which is
    the same in any units and for any linear recoding of the covariates.
    """
    settings = _by_name(prior, names)
    free = np.array([not isinstance(setting, Real) for setting in settings], bool)
    mean = np.array([0.0 if is_free else float(setting) for setting, is_free in zip(settings, free)])
    share = weights / weights.sum()
    intercept = next((i for i, name in enumerate(names) if name == "Intercept" and free[i]), None)
    basis = _standardising_basis(matrix, share, intercept)[:, free]

    # Under the prior, `root @ coefficients - targets` is standard normal. It is flat where no row constrains it.
    if isinstance(prior, MultivariateNormal):
        root = _matrix_root(prior.precision)
        targets = root @ prior.mean
    else:
        root, targets = _stated_root(settings)
        default = np.array([setting is None for setting in settings], bool)
        default_root, default_targets = _default_root(
            matrix, share, default, intercept, level, spread, at_cells
        )
        root, targets = np.vstack([root, default_root]), np.concatenate([targets, default_targets])
    if intercept is not None:
        mean[intercept] = level - share @ matrix @ mean
    scaled = root @ basis
    norms = np.linalg.norm(scaled, axis=1)
    unit = scaled / norms[:, None]
    if len(root):
        mean = mean + basis @ np.linalg.lstsq(unit, (targets - root @ mean) / norms, rcond=1e-15)[0]

    flat_count = len(basis.T) - len(root)
    if flat_count:
        _require_identified(matrix[weights > 0], basis, np.linalg.svd(unit)[2][len(root) :].T, names)
    log_determinant = flat_count * math.log(2 * math.pi) + 2 * np.linalg.slogdet(basis[free])[1]
    if len(root):
        log_determinant += 2 * np.log(np.abs(np.diag(np.linalg.qr(root[:, free].T, mode="r")))).sum()
    precision = scaled.T @ scaled
    return CoefficientPrior(tuple(names), mean, basis, precision, float(log_determinant), not flat_count)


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
    for name, setting in zip(names, settings):
        fixed = isinstance(prior, Mapping) and isinstance(setting, Real) and math.isfinite(setting)
        if not (setting is None or fixed or (isinstance(setting, Normal | Flat) and setting.on is None)):
            raise InputError(
                f"The prior of the coefficient {name!r} must be Normal or Flat, or in a mapping a number that "
                f"fixes it, not {setting!r}."
            )
    return settings


def _standardising_basis(matrix: np.ndarray, share: np.ndarray, intercept: int | None) -> np.ndarray:
    """The basis in which columns are centred, where an intercept allows, and have unit size."""
    centres, basis = share @ matrix, np.eye(matrix.shape[1])
    if intercept is not None:
        basis[intercept] = np.where(np.arange(len(centres)) == intercept, 1.0, -centres)
    return basis / _column_scales(matrix @ basis, share, centres)


def _column_scales(columns: np.ndarray, share: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each column's root mean square; or, if centring left only rounding errors, the size of its mean."""
    scales = np.sqrt(share @ columns**2)
    return np.where(scales > 1e-12 * np.abs(centres), scales, np.where(centres == 0, 1.0, np.abs(centres)))


def _matrix_root(precision: np.ndarray) -> np.ndarray:
    """R with R′R = ``precision``, and as many rows as its rank."""
    scales = np.sqrt(np.where(np.diag(precision) > 0, np.diag(precision), 1.0))
    values, vectors = np.linalg.eigh(precision / np.outer(scales, scales))
    return (vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])).T * scales


def _stated_root(settings: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The root's rows, and their targets, for the coefficients that have a `Normal` prior."""
    stated = [index for index, setting in enumerate(settings) if isinstance(setting, Normal)]
    sds, means = np.array([settings[i].sd for i in stated]), np.array([settings[i].mean for i in stated])
    return np.eye(len(settings))[stated] / sds[:, None], means / sds


def _default_root(
    matrix: np.ndarray,
    share: np.ndarray,
    default: np.ndarray,
    intercept: int | None,
    level: float,
    spread: float,
    at_cells: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The root's rows, and their targets, for the coefficients that take the ``default`` prior."""
    centres, slopes = share @ matrix, default & (np.arange(len(default)) != intercept)
    columns = matrix[:, slopes] - (0.0 if intercept is None else centres[slopes])
    scales = _column_scales(columns, share, centres[slopes])
    columns = columns / scales
    gram = (columns.T * share) @ columns
    # A constant column is zero once centred. This gives it the prior of a column uncorrelated with the rest.
    gram[np.diag_indices_from(gram)] = 1 + _RIDGE
    if at_cells and intercept is not None:
        is_binary = ((columns == columns.min(axis=0)) | (columns == columns.max(axis=0))).all(axis=0)
        steps = np.maximum(is_binary * np.ptp(columns, axis=0) ** 2 - 1, 0)
        gram = (gram + np.diag(steps)) * (SLOPE_SD / SD_AT_CELLS) ** 2
    # With no intercept the slopes must carry the level too.
    sd = SLOPE_SD * (spread if intercept is not None else math.hypot(spread, level))
    root = np.zeros((len(gram), len(default)))
    root[:, slopes] = np.linalg.cholesky(gram).T * scales / sd
    targets = np.zeros(len(gram))
    if intercept is not None and default[intercept]:
        sd = _LEVEL_SD * spread
        return np.vstack([root, centres / sd]), np.append(targets, level / sd)
    return root, targets


def _require_identified(
    matrix: np.ndarray, basis: np.ndarray, flat: np.ndarray, names: Sequence[str]
) -> None:
    columns = matrix @ basis @ flat
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    if values[0] < 1e-13 * max(values[-1], 1.0):
        effects = np.abs(basis @ flat @ vectors[:, 0]) * np.maximum(np.abs(matrix).max(axis=0), 1e-300)
        involved = [name for name, effect in zip(names, effects) if effect > 1e-6 * effects.max()]
        raise InputError(
            f"The columns {list_some(involved)} are collinear, so under a flat prior their coefficients "
            "are not determined. Drop one of them, or use the default coefficient_prior."
        )
