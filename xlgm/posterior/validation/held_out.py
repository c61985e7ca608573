"""``cross_validate``: refit without each fold, and score the predictions of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ...errors import InputError, NumericalError, describe_rows, warn
from ...inference.theta.result import Trouble
from ...model.blocks.observations import Observations
from ...model.families import Family
from ...parallel import map_tasks
from ..arguments import check_count
from ..estimand import Estimand, Request
from ..fitted import Fitted, Refit
from .folds import assign_folds
from .scores import Columns, Scorer, as_result, family_forecast, in_pieces, scattered


def require_refit(fitted: Fitted, method: str) -> Refit:
    if fitted.refit is None:
        raise InputError(
            f"{method} needs the data, and this posterior has only the Max step's estimates. Fit with "
            "ds.lgm.max_and_smooth, which keeps them."
        )
    return fitted.refit


@dataclass(frozen=True, eq=False)
class Folds:
    """Refits a model without the rows of ``data`` that ``held`` numbers, and scores its predictions of them."""

    refit: Refit
    data: Observations
    scorer: Scorer
    #: For each row's randomised PIT.
    uniforms: np.ndarray

    #: The names of the forecasts that are scored side by side, if there are several.
    schemes: ClassVar[tuple[str, ...]] = ()
    #: Why a held-out row may have no prediction.
    unscored_cause: ClassVar[str]

    def check(self, codes: np.ndarray) -> None:
        """Refuse folds that cannot be scored. ``codes`` numbers each row's fold."""

    def without(self, held: np.ndarray) -> Fitted:
        raise NotImplementedError

    def score(self, fitted: Fitted, held: np.ndarray) -> Columns:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class ObservationFolds(Folds):
    family: Family

    unscored_cause = "a class there is in no other fold"

    def without(self, held: np.ndarray) -> Fitted:
        return self.refit(self.data.subset(~np.isin(np.arange(self.data.rows.size), held)))

    def score(self, fitted: Fitted, held: np.ndarray) -> Columns:
        rows, responses, limits = self.data.rows[held], self.data.responses, self.data.limits
        estimand = Estimand(fitted, Request(observation=True), rows.columns)
        if not (valid := estimand.valid_rows(rows)).mask.any():
            return {}
        joint = estimand.joint(valid.targets, fitted.predictives())
        predictor, position = joint.marginal(estimand.noisy_sources[0]), np.cumsum(valid.mask) - 1

        def piece(chosen: np.ndarray) -> Columns:
            assert responses is not None
            data = responses[held[chosen]]
            forecast = family_forecast(self.family, predictor[position[chosen]], joint.parts[0].thetas, data)
            bounds = None if limits is None else limits[:, held[chosen]]
            return self.scorer(forecast, data.value, self.uniforms[held[chosen]], data.censoring, bounds)

        return in_pieces(piece, np.flatnonzero(valid.mask), len(held))


def _one_fold(folds: Folds, fold: tuple[str, np.ndarray]) -> tuple[Columns, list[Trouble]]:
    name, held = fold
    try:
        fitted = folds.without(held)
    except (InputError, NumericalError) as error:
        raise type(error)(f"The fit without {name} failed. {error}") from error
    return folds.score(fitted, held), fitted.troubles


def refit_folds(folds: Folds, held: Sequence[np.ndarray], names: list[str], progress: bool | None) -> Columns:
    results = map_tasks(_one_fold, folds, list(zip(names, held)), label="Refitting", progress=progress)
    if troubled := [(name, troubles[0]) for name, (_, troubles) in zip(names, results) if troubles]:
        warn(f"{len(troubled)} of {len(held)} refits had trouble. Without {troubled[0][0]}: {troubled[0][1]}")
    return scattered(held, [columns for columns, _ in results], folds.data.rows.size)


def cross_validate(
    fitted: Fitted, folds: Any, blocks: Any, scorer: Scorer, seed: int, progress: bool | None
) -> xr.Dataset:
    seed, refit = check_count("seed", seed, 0), require_refit(fitted, "cross_validate()")
    data = refit.observed(fitted, "cross_validate()")
    codes, labels = assign_folds(data, folds, blocks, np.random.default_rng([seed, 1]))
    held = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    refits = refit.folds(fitted, data, scorer, np.random.default_rng(seed).random(data.rows.size))
    refits.check(codes)
    columns = refit_folds(refits, held, [f"fold {label}" for label in labels], progress)
    cause = refits.unscored_cause
    if not columns or not (scored := np.isfinite(np.atleast_2d(columns["pit"])).all(axis=0)).any():
        raise InputError(f"No held-out observation can be predicted, since {cause}. Choose other folds.")
    if not scored.all():
        warn(f"The scores leave out {describe_rows(~scored, data.index)}, since {cause}.")
    assert data.responses is not None
    fold, complete = labels[codes], len(codes) == math.prod(data.sizes.values())
    if fold.dtype.kind in "iub" and not complete:
        fold = fold.astype(float)
    fill = {"O": "", "f": np.nan, "M": "NaT", "m": "NaT"}.get(fold.dtype.kind, 0)
    extra = {"fold": data.spread(fold, np.array(fill, fold.dtype))}
    return as_result(data, data.responses.value, columns, scorer, refits.schemes, extra)
