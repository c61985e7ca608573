"""``cross_validate``: refit without each fold, and score the predictions of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, NumericalError, describe_rows, warn
from ...model.blocks.block import Observations
from ...model.families import Family
from ...parallel.tasks import map_tasks
from ..draws import check_count
from ..fitted import Fitted
from ..outcomes.groups import GroupOutcome
from ..query import Query, Wanted
from .folds import deal
from .replicates import SCHEMES, ReplicateFolds
from .scope import at_rows, require_likelihood
from .scores import Columns, Scorer, as_result, family_forecast, in_pieces, scattered


def require_refit(fitted: Fitted, method: str) -> Callable[..., Fitted]:
    if fitted.refit is not None:
        return fitted.refit
    if isinstance(fitted.outcome, GroupOutcome):
        raise InputError(
            f"{method} needs the data, and this posterior has only the Max step's estimates. Fit with "
            "ds.lgm.max_and_smooth, which keeps them."
        )
    raise InputError(f"{method} refits the model, which this posterior cannot. Fit it again with ds.lgm.fit.")


@dataclass(frozen=True, eq=False)
class _ObservationFolds:
    refit: Callable[..., Fitted]
    data: Observations
    family: Family
    scorer: Scorer
    uniforms: np.ndarray

    def without(self, held: np.ndarray) -> Fitted:
        return self.refit(self.data.subset(~np.isin(np.arange(self.data.rows.size), held)))

    def score(self, fitted: Fitted, held: np.ndarray) -> Columns:
        rows, responses = self.data.rows[held], self.data.responses
        query = Query(fitted, Wanted(observation=True), rows.columns)
        if not (placed := query.place(rows)).valid.any():
            return {}
        joint = query.joint(placed.targets, [part.predictives() for part in fitted.parts])
        predictor, position = joint.marginal(query.noisy_sources[0]), np.cumsum(placed.valid) - 1

        def piece(some: np.ndarray) -> Columns:
            assert responses is not None
            data = responses[held[some]]
            forecast = family_forecast(self.family, predictor[position[some]], joint.parts[0].thetas, data)
            return self.scorer(forecast, data.value, self.uniforms[held[some]], self.family.atom)

        return in_pieces(piece, np.flatnonzero(placed.valid), len(held))


def _one_fold(
    folds: _ObservationFolds | ReplicateFolds, fold: tuple[str, np.ndarray]
) -> tuple[Columns, list[str]]:
    try:
        fitted = folds.without(fold[1])
    except (InputError, NumericalError) as error:
        raise type(error)(f"The fit without {fold[0]} failed. {error}") from error
    troubles = [each for part in fitted.parts for each in part.integrated.theta.troubles]
    return folds.score(fitted, fold[1]), troubles


def _run(
    folds: _ObservationFolds | ReplicateFolds,
    held: Sequence[np.ndarray],
    names: list[str],
    progress: bool | None,
) -> Columns:
    found = map_tasks(_one_fold, folds, list(zip(names, held)), label="Refitting", progress=progress)
    if troubled := [(name, troubles[0]) for name, (_, troubles) in zip(names, found) if troubles]:
        warn(f"{len(troubled)} of {len(held)} refits had trouble. Without {troubled[0][0]}: {troubled[0][1]}")
    return scattered(held, [columns for columns, _ in found], folds.data.rows.size)


def refit_folds(
    fitted: Fitted,
    held: Sequence[np.ndarray],
    scorer: Scorer,
    uniforms: np.ndarray,
    progress: bool | None,
    names: list[str] | None = None,
) -> Columns:
    family, data = require_likelihood(fitted, "cross_validate()").family, fitted.observations
    # Workers have no use for the Dataset, only for its grid.
    light = replace(data, places=replace(data.places, ds=xr.Dataset()))
    folds = _ObservationFolds(require_refit(fitted, "cross_validate()"), light, family, scorer, uniforms)
    return _run(folds, held, names or [f"row {data.index[each[0]]}" for each in held], progress)


def cross_validate(
    fitted: Fitted,
    folds: Any,
    blocks: Any,
    level: float,
    outlier_level: float,
    seed: int,
    progress: bool | None,
) -> xr.Dataset:
    scorer, seed = Scorer(level, outlier_level, with_crps=True), check_count("seed", seed, 0)
    replicated = None
    if isinstance(fitted.outcome, GroupOutcome):
        replicated = ReplicateFolds.of(
            fitted.outcome, require_refit(fitted, "cross_validate()"), scorer, seed
        )
    else:
        require_likelihood(fitted, "cross_validate()")
    data = fitted.observations if replicated is None else replicated.data
    codes, labels = deal(data, folds, blocks, np.random.default_rng([seed, 1]))
    held = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    names = [f"fold {each}" for each in labels]
    if replicated is None:
        uniforms = np.random.default_rng(seed).random(data.rows.size)
        columns = refit_folds(fitted, held, scorer, uniforms, progress, names)
        cause = "a class there is in no other fold"
    else:
        replicated.require_replicates(fitted, codes)
        columns = _run(replicated, held, names, progress)
        cause = "the other folds give the group no estimate"
    if not columns or not (scored := np.isfinite(np.atleast_2d(columns["pit"])).all(axis=0)).any():
        raise InputError(f"No held-out observation can be predicted, since {cause}. Choose other folds.")
    if not scored.all():
        warn(f"The scores leave out {describe_rows(~scored, data.index)}, since {cause}.")
    assert data.responses is not None
    fold, whole = labels[codes], len(codes) == math.prod(data.sizes.values())
    if fold.dtype.kind in "iub" and not whole:
        fold = fold.astype(float)
    fill = {"O": "", "f": np.nan, "M": "NaT", "m": "NaT"}.get(fold.dtype.kind, 0)
    schemes = () if replicated is None else SCHEMES
    return as_result(
        data, data.responses.value, columns, scorer, schemes, {"fold": at_rows(data, fold, (), fill)}
    )
