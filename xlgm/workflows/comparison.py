"""``xlgm.compare``: one table of several fits to the same data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some, warn
from ..posterior.by_response import pooled_checks
from ..posterior.display import EvidenceKind
from ..posterior.fitted import Fitted
from ..posterior.outcomes.groups import COMPARED_ESTIMATES
from ..posterior.posterior import Posterior
from ..posterior.validation.findings_in_solver import approximated_fields
from ..posterior.validation.scope import is_direct

# No choice between models turns on a smaller error in the log evidence.
_NEGLIGIBLE_ERROR = 0.5
_WITHOUT_EVIDENCE = "Pass evidence=False to compare their predictions alone."


def compare(fits: Mapping[str, Posterior | xr.Dataset], *, evidence: bool = True) -> pd.DataFrame:
    """A row for each fit, the best predictor first.

    Parameters
    ----------
    fits
        By name, either posteriors or results of ``loo`` or ``cross_validate``, all of the same data.
        Posteriors are scored by ``loo``, where it has a meaning.
    evidence
        Whether to compare posteriors' ``log_evidence``. Evidences of unlike kinds are refused. One response of a
        joint model has none of its own, so it is compared by its predictions alone.

    Returns
    -------
    pandas.DataFrame
        ``elpd``, the sum of the log predictive densities; its ``elpd_difference`` from the best, with that
        difference's standard error ``elpd_se``; the scores; and ``log_evidence`` with ``log_bayes_factor``
        against the highest, and the ``log_evidence_error`` that a fit's approximation of its fields may have.
        There is a warning if a difference from the highest is within those errors.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError(
            "compare takes fits by name, as in xlgm.compare({'plain': first, 'spatial': second})."
        )
    table, results = pd.DataFrame(index=pd.Index(list(fits), name="fit")), None
    if all(isinstance(fit, Posterior) for fit in fits.values()):
        fitted = {name: fit._fitted for name, fit in fits.items()}
        _require_same_data(fitted)
        evidence = evidence and not any(fit.is_one_of_several for fit in fitted.values())
        if evidence:
            _add_evidences(table, fitted)
        if all(fit.has_observations and all(map(is_direct, fit.parts)) for fit in fitted.values()):
            results = {name: fit.loo() for name, fit in fits.items()}
        elif not evidence:
            raise InputError(
                "These fits have no loo(). Compare the results of their cross_validate() instead."
            )
    elif all(
        isinstance(fit, xr.Dataset) and {"scores", "observed"} <= set(pooled_checks(fit))
        for fit in fits.values()
    ):
        results = dict(fits)
    else:
        raise InputError(
            "compare takes either posteriors, or results of loo() or cross_validate(), and no mix."
        )
    if results is None:
        return table.sort_values("log_evidence", ascending=False, kind="stable")
    results = {name: pooled_checks(result) for name, result in results.items()}
    return _score_table(results).join(table).sort_values("elpd", ascending=False, kind="stable")


def _add_evidences(table: pd.DataFrame, fits: Mapping[str, Fitted]) -> None:
    kind = _common_kind(fits)
    if kind.ignores_shared_errors:
        warn(
            "The groups share their replicates, which the evidence takes for signal, so it favours the "
            "more flexible model. Compare the results of cross_validate() on the replicates too."
        )
    table["log_evidence"] = [fit.log_evidence for fit in fits.values()]
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table["log_evidence_error"] = [_approximation_error(fit) for fit in fits.values()]
    if len(fits) > 1:
        _warn_of_differences(table, kind)


def _approximation_error(fitted: Fitted) -> float:
    """NaN if an approximation was not measured."""
    return sum(
        abs(part.accuracy.evidence) if part.accuracy else math.nan if approximated_fields(part) else 0.0
        for part in fitted.parts
    )


def _warn_of_differences(table: pd.DataFrame, kind: EvidenceKind) -> None:
    if kind.at_mode:
        warn(
            "Under integration='mode' the log evidence is the likelihood at the mode of θ, so log_bayes_factor is "
            "only a likelihood ratio, which favours the model with more hyperparameters. Fit with "
            "integration='auto' for a Bayes factor."
        )
    errors, best = table["log_evidence_error"], int(np.argmax(table["log_evidence"]))
    if errors.isna().any():
        warn(
            f"The error of the approximation in {list_some(errors.index[errors.isna()])} is not known, so the log "
            "evidences may rank the solvers and not the models. Refit with this release."
        )
    margins = errors + errors.iloc[best]
    unclear = (-table["log_bayes_factor"] < margins) & (margins > _NEGLIGIBLE_ERROR)
    unclear &= np.arange(len(table)) != best
    if unclear.any():
        warn(
            f"The log evidence shows no clear difference between {table.index[best]!r} and "
            f"{list_some(table.index[unclear])}: it is within the error of their approximations, which is up to "
            f"{margins[unclear].max():.3g}. Give the fields approximation=xlgm.Vecchia() or 'exact' to tell."
        )


def _same(left: Any, right: Any) -> bool:
    if left is None or right is None:
        return left is right
    return np.shape(left) == np.shape(right) and np.allclose(left, right, rtol=1e-9, atol=0, equal_nan=True)


def _require_same_data(fits: Mapping[str, Fitted]) -> None:
    (first, expected), *others = ((name, fit.outcome.compared(fit)) for name, fit in fits.items())
    for name, other in others:
        for what in expected | other:
            if not _same(expected.get(what), other.get(what)):
                raise InputError(
                    f"{first!r} and {name!r} were fitted to different data: they differ in the {what}. Fit both to "
                    "the same observations on the same scale"
                    + (", or compare their cross_validate()." if what in COMPARED_ESTIMATES else ".")
                )


def _improper_parts(fitted: Fitted) -> list[Any]:
    """The priors without a normalising constant. It cancels only between fits that share them all."""
    priors: list[Any] = [(free.name, free.prior) for free in fitted.hyperparameters if not free.prior.proper]
    for predictor in fitted.predictors:
        if not (prior := predictor.coefficients).proper:
            flat = len(prior.precision) - np.linalg.matrix_rank(prior.precision)
            priors.append((predictor.coefficient_names, predictor.design.fitted.matrix.tobytes(), flat))
    return priors + [component.variables for component in fitted.components if not component.proper]


def _common_kind(fits: Mapping[str, Fitted]) -> EvidenceKind:
    """Refuses evidences that cannot be compared."""
    for name in (name for name, fit in fits.items() if math.isnan(fit.log_evidence)):
        raise InputError(
            f"The solver of {name!r} gives no log evidence. Compare their cross_validate() instead."
        )
    (first, expected), *others = fits.items()
    kind = EvidenceKind.of(expected)
    for name, other in others:
        if (other_kind := EvidenceKind.of(other)) != kind:
            raise InputError(
                f"The log evidence of {first!r} is {kind}, and that of {name!r} is {other_kind}, so they "
                f"cannot be compared. {_WITHOUT_EVIDENCE}"
            )
        if _improper_parts(expected) != _improper_parts(other):
            raise InputError(
                f"{first!r} and {name!r} have different improper priors, so each log evidence holds up to a "
                f"constant of its own. Use proper priors. {_WITHOUT_EVIDENCE}"
            )
    return kind


def _varying(result: xr.Dataset, name: str, default: float) -> np.ndarray | None:
    """A variable that results may lack, unless it has its ``default`` at every observation."""
    values = result[name].fillna(default).values if name in result.data_vars else None
    return None if values is None or (values == default).all() else values


def _score_table(results: Mapping[str, Any]) -> pd.DataFrame:
    smoothed = {
        name: result.sel(scheme="smoothed") if "scheme" in result.dims else result
        for name, result in results.items()
    }
    (first, expected), *others = smoothed.items()
    for name, other in others:
        folds = [result.variables.get("fold", xr.Variable((), 0)) for result in (expected, other)]
        unscored = [result["pit"].isnull().values for result in (expected, other)]
        agreed = {
            "data": _same(expected["observed"].values, other["observed"].values),
            "weights": _same(*(_varying(result, "weight", 1) for result in (expected, other))),
            "censoring": _same(*(_varying(result, "censoring", 0) for result in (expected, other))),
            "folds": folds[0].equals(folds[1]),
            "level": expected.attrs.get("level") == other.attrs.get("level"),
            "observations that could be predicted": _same(*unscored),
        }
        for what in (what for what, same in agreed.items() if not same):
            raise InputError(
                f"The scores of {first!r} and {name!r} differ in their {what}. Score both alike."
            )
    scored = expected["pit"].notnull().values
    logs = np.array([result["log_density"].values[scored] for result in smoothed.values()])
    logs = logs * (expected["weight"].values[scored] if "weight" in expected.data_vars else 1)
    with np.errstate(invalid="ignore"):
        gaps = logs - logs[logs.sum(axis=1).argmax()]
        totals = {"elpd": logs.sum(axis=1), "elpd_difference": gaps.sum(axis=1)}
        totals["elpd_se"] = gaps.std(axis=1) * math.sqrt(logs.shape[1])
    index = pd.Index(list(smoothed), name="fit")
    scores = pd.DataFrame([result["scores"].to_pandas() for result in smoothed.values()], index)
    shown = scores.filter(["log_density", "waic", "crps", "rmse", "coverage", "width"])
    return pd.DataFrame(totals, index).join(shown.rename_axis(columns=None))
