"""``cross_validate`` of a joint model. A fold is of places, so that a map is not helped by the others at its site."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...inference.theta.result import Trouble
from ...linalg.dense import distinct_rows
from ...model.blocks.observations import Observations
from ...model.variables import Rows
from ..by_response import merged_checks
from ..fitted import Fitted, Refit
from .folds import assign_folds
from .held_out import ObservationFolds, fold_result, run_folds
from .scores import Columns, Scorer, scattered


def _assign(
    observed: Mapping[str, Observations], folds: Any, blocks: Any, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each response's rows' folds, and the folds' labels."""
    if isinstance(folds, str | xr.DataArray):
        by_response = (assign_folds(data, folds, blocks, rng, fewest=1) for data in observed.values())
        labels, codes = np.unique(
            np.concatenate([own[codes] for codes, own in by_response]), return_inverse=True
        )
        if len(labels) < 2:
            raise InputError("The folds have only one label, and two are needed.")
    else:
        rows = Rows.concatenate([replace(data.rows, columns={}, cells=None) for data in observed.values()])
        index = np.concatenate([data.index for data in observed.values()])
        # Rows with no coordinates are at one place if they are at one position of their table.
        located = rows.x is not None and np.isfinite(rows.points).all()
        first, place = distinct_rows(rows.points if located else index[:, None].astype(float))
        places = replace(next(iter(observed.values())), index=index[first], rows=rows[first])
        codes, labels = assign_folds(places, folds, blocks, rng)
        codes = codes[place]
    ends = np.cumsum([data.rows.size for data in observed.values()])
    return dict(zip(observed, np.split(codes, ends[:-1]))), labels


@dataclass(frozen=True, eq=False)
class _JointFolds:
    refit: Refit
    #: Every response's rows, and for those that are scored their folds.
    data: Mapping[str, Observations]
    folds: Mapping[str, ObservationFolds]
    codes: Mapping[str, np.ndarray]

    def __call__(self, fold: int) -> tuple[dict[str, Columns], list[Trouble]]:
        kept = {name: codes != fold for name, codes in self.codes.items()}
        if emptied := [name for name, keep in kept.items() if not keep.any()]:
            raise InputError(f"It holds every row of {emptied[0]!r}.")
        fitted = self.refit.jointly(
            [data.subset(kept[name]) if name in kept else data for name, data in self.data.items()]
        )
        held = {name: np.flatnonzero(~keep) for name, keep in kept.items() if not keep.all()}
        return {
            name: self.folds[name].score(fitted.responses[name], held[name]) for name in held
        }, fitted.troubles


def cross_validate_jointly(
    fitted: Fitted, refit: Refit, folds: Any, blocks: Any, scorer: Scorer, seed: int, progress: bool | None
) -> xr.Dataset:
    """A point pattern has no observations to predict, and stays whole in every fit."""
    observed = {
        name: fit.observations for name, fit in fitted.responses.items() if fit.outcome.rows_are_observations
    }
    if not observed:
        raise InputError("cross_validate() needs a response that is not a point pattern.")
    codes, labels = _assign(observed, folds, blocks, np.random.default_rng([seed, 1]))
    lean = {name: fit.observations.without_dataset() for name, fit in fitted.responses.items()}
    refit, rng = refit.without_datasets(), np.random.default_rng(seed)
    each = {
        name: ObservationFolds(refit, lean[name], scorer, rng.random(len(own))) for name, own in codes.items()
    }
    names = [f"fold {label}" for label in labels]
    by_fold, results = (
        run_folds(_JointFolds(refit, lean, each, codes), range(len(labels)), names, progress),
        {},
    )
    for name, data in observed.items():
        held = [np.flatnonzero(codes[name] == fold) for fold in range(len(labels))]
        columns = scattered(held, [of_fold.get(name, {}) for of_fold in by_fold], data.rows.size)
        results[name] = fold_result(each[name], data, columns, labels[codes[name]])
    return merged_checks(results)
