"""``cross_validate``: refit without each fold, and score the predictions of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import xarray as xr

from ...errors import InputError, NumericalError, describe_rows, warn
from ...inference.theta.result import Trouble
from ...model.blocks.observations import Observations
from ...model.variables import Rows
from ...parallel import map_tasks
from ..arguments import check_count
from ..estimand import Estimand, Request
from ..fitted import Fitted, Refit
from ..joint import Joint, ViewIndex
from ..outcomes.two_parts import DeltaOutcome
from ..polygon_targets import linearised
from .folds import assign_folds
from .frequencies import warn_if_outcomes_are_parted
from .scope import require_likelihood
from .scores import Columns, Scorer, as_result, family_forecast, in_pieces, scattered
from .two_parts import delta_forecast

Result = TypeVar("Result")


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

    def __call__(self, held: np.ndarray) -> tuple[Columns, list[Trouble]]:
        fitted = self.without(held)
        return self.score(fitted, held), fitted.troubles


@dataclass(frozen=True, eq=False)
class ObservationFolds(Folds):
    unscored_cause = "a class there is in no other fold"

    def without(self, held: np.ndarray) -> Fitted:
        return self.refit(self.data.subset(~np.isin(np.arange(self.data.rows.size), held)))

    def score(self, fitted: Fitted, held: np.ndarray) -> Columns:
        responses, limits = self.data.responses, self.data.limits
        assert responses is not None
        if (predicted := predict_rows(fitted, self.data.rows[held])) is None:
            return {}
        usable, joint, sources = predicted
        position, outcome = np.cumsum(usable) - 1, fitted.outcome

        def piece(chosen: np.ndarray) -> Columns:
            data, at_rows = responses[held[chosen]], joint[position[chosen]]
            if isinstance(outcome, DeltaOutcome):
                forecast = delta_forecast(outcome, at_rows, sources, data)
            else:
                family = require_likelihood(fitted, "cross_validate()").family
                forecast = family_forecast(family, at_rows.marginal(sources[0]), joint.parts[0].thetas, data)
            bounds = None if limits is None else limits[:, held[chosen]]
            return self.scorer(forecast, data.value, self.uniforms[held[chosen]], data.censoring, bounds)

        return in_pieces(piece, np.flatnonzero(usable), len(held))


def predict_rows(fitted: Fitted, rows: Rows) -> tuple[np.ndarray, Joint, list[ViewIndex]] | None:
    """Which rows can be predicted as new observations, if any can; and at those, the posterior of each predictor."""
    rows = rows if rows.cells is None else linearised(fitted, rows)
    estimand = Estimand(fitted, Request(noisy=True), rows.columns)
    valid = estimand.valid_rows(rows)
    if not (known := valid.has(range(len(estimand.sources)))).any():
        return None
    usable = np.zeros(rows.size, bool)
    usable[valid.mask] = known
    return usable, estimand.joint(valid.targets, fitted.predictives())[known], estimand.noisy_sources


def _without_fold(refit: Callable[[Any], Result], fold: tuple[str, Any]) -> Result:
    try:
        return refit(fold[1])
    except (InputError, NumericalError) as error:
        raise type(error)(f"The fit without {fold[0]} failed. {error}") from error


def run_folds(
    refit: Callable[[Any], tuple[Result, list[Trouble]]],
    folds: Iterable[Any],
    names: list[str],
    progress: bool | None,
) -> list[Result]:
    """One Dask task for each fold."""
    results = map_tasks(_without_fold, refit, list(zip(names, folds)), label="Refitting", progress=progress)
    if troubled := [(name, troubles[0]) for name, (_, troubles) in zip(names, results) if troubles]:
        warn(
            f"{len(troubled)} of {len(names)} refits had trouble. Without {troubled[0][0]}: {troubled[0][1]}"
        )
    return [result for result, _ in results]


def refit_folds(folds: Folds, held: Sequence[np.ndarray], names: list[str], progress: bool | None) -> Columns:
    return scattered(held, run_folds(folds, held, names, progress), folds.data.rows.size)


def cross_validate(
    fitted: Fitted, folds: Any, blocks: Any, scorer: Scorer, seed: int, progress: bool | None
) -> xr.Dataset:
    seed, refit = check_count("seed", seed, 0), require_refit(fitted, "cross_validate()")
    if fitted.responses:
        from .joint_folds import cross_validate_jointly

        return cross_validate_jointly(fitted, refit, folds, blocks, scorer, seed, progress)
    data = refit.observed(fitted, "cross_validate()")
    codes, labels = assign_folds(data, folds, blocks, np.random.default_rng([seed, 1]))
    warn_if_outcomes_are_parted(fitted, codes)
    held = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    refits = refit.folds(fitted, data, scorer, np.random.default_rng(seed).random(data.rows.size))
    refits.check(codes)
    columns = refit_folds(refits, held, [f"fold {label}" for label in labels], progress)
    return fold_result(refits, data, columns, labels[codes])


def fold_result(refits: Folds, data: Observations, columns: Columns, fold: np.ndarray) -> xr.Dataset:
    """``fold`` is each row's label."""
    cause = refits.unscored_cause
    if not columns or not (scored := np.isfinite(np.atleast_2d(columns["pit"])).all(axis=0)).any():
        raise InputError(f"No held-out observation can be predicted, since {cause}. Choose other folds.")
    if not scored.all():
        warn(f"The scores leave out {describe_rows(~scored, data.index)}, since {cause}.")
    assert data.responses is not None
    if fold.dtype.kind in "iub" and len(fold) < math.prod(data.sizes.values()):
        fold = fold.astype(float)
    fill = {"O": "", "f": np.nan, "M": "NaT", "m": "NaT"}.get(fold.dtype.kind, 0)
    extra = {"fold": data.spread(fold, np.array(fill, fold.dtype))}
    return as_result(data, data.responses.value, columns, refits.scorer, refits.schemes, extra)
