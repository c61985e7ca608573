"""``xlgm.compare``: one table of several fits to the same data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some, warn
from ..posterior import display
from ..posterior.fitted import Fitted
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
        Whether to compare posteriors' ``log_evidence``. Evidences of unlike kinds are refused.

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
    if all(isinstance(each, Posterior) for each in fits.values()):
        fitted = {name: each._fitted for name, each in fits.items()}
        _require_same_data(fitted)
        if evidence:
            _require_like_evidences(fitted)
            if any(part.errors is not None for fit in fitted.values() for part in fit.parts):
                warn(
                    "The groups share their replicates, which the evidence takes for signal, so it favours the "
                    "more flexible model. Compare the results of cross_validate() on the replicates too."
                )
            table["log_evidence"] = [display.log_evidence(each) for each in fitted.values()]
            table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
            table["log_evidence_error"] = [_approximation_error(fit) for fit in fitted.values()]
            _warn_of_evidences(table, fitted)
        if all(each.likelihood and is_direct(each.parts[0]) for each in fitted.values()):
            results = {name: each.loo() for name, each in fits.items()}
        elif not evidence:
            raise InputError(
                "These fits have no loo(). Compare the results of their cross_validate() instead."
            )
    elif all(isinstance(each, xr.Dataset) and {"scores", "observed"} <= set(each) for each in fits.values()):
        results = dict(fits)
    else:
        raise InputError(
            "compare takes either posteriors, or results of loo() or cross_validate(), and no mix."
        )
    if results is None:
        return table.sort_values("log_evidence", ascending=False, kind="stable")
    return _score_table(results).join(table).sort_values("elpd", ascending=False, kind="stable")


def _approximation_error(fitted: Fitted) -> float:
    """NaN if an approximation was not measured."""
    return sum(
        abs(part.accuracy.evidence) if part.accuracy else math.nan if approximated_fields(part) else 0.0
        for part in fitted.parts
    )


def _warn_of_evidences(table: pd.DataFrame, fits: Mapping[str, Fitted]) -> None:
    if len(fits) < 2:
        return
    if any(part.integrated.theta.design == "mode" for fit in fits.values() for part in fit.parts):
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
    unclear = (
        (-table["log_bayes_factor"] < margins)
        & (margins > _NEGLIGIBLE_ERROR)
        & (np.arange(len(table)) != best)
    )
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
    for name, found in others:
        for what in expected | found:
            if not _same(expected.get(what), found.get(what)):
                raise InputError(
                    f"{first!r} and {name!r} were fitted to different data: they differ in the {what}. Fit both to "
                    "the same observations on the same scale"
                    + (", or compare their cross_validate()." if "Max step" in what else ".")
                )


def _improper_parts(fitted: Fitted) -> list[Any]:
    """The priors without a normalising constant. It cancels only between fits that share them all."""
    found: list[Any] = [
        (
            each.coefficient_names,
            each.design.fitted.matrix.tobytes(),
            _flat_count(each.coefficients.precision),
        )
        for each in fitted.predictors
        if not each.coefficients.proper
    ]
    found += [
        (each.name, each.prior)
        for part in fitted.parts
        for each in part.problem.space.free
        if not each.prior.proper
    ]
    components = fitted.components
    return found + [each.variables for each in components if not each.proper]


def _flat_count(precision: np.ndarray) -> int:
    return len(precision) - int(np.linalg.matrix_rank(precision))


def _require_like_evidences(fits: Mapping[str, Fitted]) -> None:
    for name in (name for name, each in fits.items() if math.isnan(display.log_evidence(each))):
        raise InputError(
            f"The solver of {name!r} gives no log evidence. Compare their cross_validate() instead."
        )
    (first, expected), *others = fits.items()
    for name, found in others:
        kinds = [
            ", ".join(display.evidence_caveats(each)) or "the plain log p(y)" for each in (expected, found)
        ]
        if kinds[0] != kinds[1]:
            raise InputError(
                f"The log evidence of {first!r} is {kinds[0]}, and that of {name!r} is {kinds[1]}, so they "
                f"cannot be compared. {_WITHOUT_EVIDENCE}"
            )
        if _improper_parts(expected) != _improper_parts(found):
            raise InputError(
                f"{first!r} and {name!r} have different improper priors, so each log evidence holds up to a "
                f"constant of its own. Use proper priors. {_WITHOUT_EVIDENCE}"
            )


def _score_table(results: Mapping[str, Any]) -> pd.DataFrame:
    own = {
        name: each.sel(scheme="smoothed") if "scheme" in each.dims else each for name, each in results.items()
    }
    (first, expected), *others = own.items()
    for name, found in others:
        folds = [
            each["fold"].variable if "fold" in each else xr.Variable((), 0) for each in (expected, found)
        ]
        agreed = {
            "data": _same(expected["observed"].values, found["observed"].values),
            "folds": folds[0].equals(folds[1]),
            "level": expected.attrs.get("level") == found.attrs.get("level"),
            "observations that could be predicted": _same(
                *(each["pit"].isnull().values for each in (expected, found))
            ),
        }
        for what in (what for what, same in agreed.items() if not same):
            raise InputError(
                f"The scores of {first!r} and {name!r} differ in their {what}. Score both alike."
            )
    logs = np.array([each["log_density"].values[each["pit"].notnull().values] for each in own.values()])
    with np.errstate(invalid="ignore"):
        gaps = logs - logs[logs.sum(axis=1).argmax()]
        totals = {"elpd": logs.sum(axis=1), "elpd_difference": gaps.sum(axis=1)}
        totals["elpd_se"] = gaps.std(axis=1) * math.sqrt(logs.shape[1])
    scores = pd.DataFrame(
        [each["scores"].to_pandas() for each in own.values()], pd.Index(list(own), name="fit")
    )
    shown = scores[
        [name for name in ("log_density", "waic", "crps", "rmse", "coverage", "width") if name in scores]
    ]
    return pd.DataFrame(totals, scores.index).join(shown.rename_axis(columns=None))
