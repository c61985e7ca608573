"""Which rows of a response are censored, and their limits on the scale of the formula's left side."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, describe_rows, list_some
from ..families import Censored, Complaints, Family, Responses
from ..formula.design import Columns, evaluate_response
from ..formula.parsing import Formula
from ..variables import as_numbers
from .observations import LIMIT_COLUMNS, Observations

#: The sign of `Responses.censoring` for each limit.
SIDES = {"below": -1, "above": 1}


@dataclass(frozen=True)
class Limits:
    """A number or a variable's name for each side on which the response's ``variable`` is censored."""

    variable: str
    sources: Mapping[str, str | float]

    @classmethod
    def of(cls, family: Family, formula: Formula, find: Callable[[str], Any]) -> Limits | None:
        """None unless the family is `Censored`. ``find`` gives None for a name that is no variable's."""
        if not isinstance(family, Censored):
            return None
        if len(names := formula.response_variables) != 1:
            raise InputError(
                f"Censored's limits pass through the formula's left side, which must be a function of one variable, "
                f"and {str(formula.response)!r} has {list_some(names)}. Compute the response and its limits beforehand."
            )
        sources: dict[str, str | float] = {}
        for side, given in (("below", family.below), ("above", family.above)):
            if given is not None:
                sources[side] = given
            elif find(default := f"{names[0]}_{side}") is not None:
                sources[side] = default
        if not sources:
            raise InputError(
                f"Censored has no limit: there is no variable '{names[0]}_below' or '{names[0]}_above'. Give below= "
                "or above=, as a number or a variable's name."
            )
        return cls(names[0], sources)

    @property
    def variables(self) -> list[str]:
        return [source for source in self.sources.values() if isinstance(source, str)]

    def at(self, columns: Columns) -> np.ndarray:
        """Each row's lower and upper limit in the variable's units, as (2, rows); infinite where it has none."""
        limits = np.empty((2, len(columns[self.variable])))
        for limit, (side, sign) in zip(limits, SIDES.items()):
            source = self.sources.get(side, np.nan)
            limit[:] = as_numbers(source, columns[source]) if isinstance(source, str) else source
            limit[np.isnan(limit)] = sign * np.inf
        return limits

    def apply(
        self, formula: Formula, columns: Columns, family: Family, size: np.ndarray, labels: np.ndarray | None
    ) -> tuple[Responses, np.ndarray]:
        """The responses, with each censored one at its limit; and the limits on their scale, as in `at`."""
        if columns[self.variable].dtype.kind not in "fiub":
            raise InputError(f"Censored needs numbers, and {self.variable!r} holds labels or dates.")
        raw, limits = columns[self.variable].astype(float), self.at(columns)
        Complaints(self.variable, "", labels).refuse(
            limits[0] >= limits[1],
            limits[0],
            "A limit is on the wrong side: below= is not less than above=",
            "below= is the limit under which values are not measured.",
        )
        censoring = _reaches(raw, limits[1], 1).astype(np.int8) - _reaches(raw, limits[0], -1)
        reported = np.choose(censoring + 1, [limits[0], raw, limits[1]])
        values, limits = self._transformed(formula, reported, limits)
        if (lost := ~np.isfinite(values) & (censoring != 0)).any():
            raise InputError(
                f"The limit {reported[lost][0]:g} has no finite value under {str(formula.response)!r}, in "
                f"{describe_rows(lost, labels)}. Give the limit of detection, in the units of {self.variable!r}."
            )
        if family.discrete:
            limits = np.array([np.floor(limits[0] + 1e-9), np.ceil(limits[1] - 1e-9)])
            if family.size_field == "trials":
                limits[0] = np.minimum(limits[0], size)
            values = np.choose(censoring + 1, [limits[0], values, limits[1]])
        return Responses(values, size, censoring=censoring), limits

    def censor(self, data: Observations, formula: Formula, family: Family, size: np.ndarray) -> Observations:
        """The rows with their responses and `Observations.limits`."""
        responses, limits = self.apply(formula, data.rows.columns, family, size, data.index)
        columns = dict(zip(LIMIT_COLUMNS, _with_limits_of_measured_rows(limits, responses)))
        return replace(data, rows=data.rows.with_columns(columns), responses=responses)

    def _transformed(
        self, formula: Formula, reported: np.ndarray, limits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and the limits through the left side, which must increase."""
        if formula.response is not None and formula.response.expr == self.variable:
            return reported, limits
        known = np.isfinite(limits)
        raw = np.r_[reported, limits[known]]
        values, together = (evaluate_response(formula, {self.variable: given}) for given in (reported, raw))
        subject = f"Censored's limits pass through the formula's left side, and {str(formula.response)!r}"
        if not np.allclose(values, together[: len(values)], rtol=1e-12, atol=0, equal_nan=True):
            raise InputError(f"{subject} depends on all the rows at once. Write it with numbers of its own.")
        order = np.flatnonzero(finite := np.isfinite(together))[np.argsort(raw[finite])]
        # Values that differ only by rounding may come out equal.
        apart = np.diff(raw[order]) > 1e-6 * np.ptp(raw[order]) if len(order) else False
        if (((steps := np.diff(together[order])) < 0) | ((steps == 0) & apart)).any():
            raise InputError(
                f"{subject} does not increase with {self.variable!r}. Use one that does, or compute the response "
                "and its limits beforehand."
            )
        moved = np.full(limits.shape, np.nan)
        moved[known] = together[len(values) :]
        return values, np.where(np.isfinite(moved), moved, [[-np.inf], [np.inf]])


def _reaches(values: np.ndarray, limits: np.ndarray, sign: int) -> np.ndarray:
    """Whether each is at or beyond its limit. A value or a limit that was kept as float32 still equals the other."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32), limits.astype(np.float32)
    fractional = (values != np.round(values)) | (limits != np.round(limits))
    rounded = fractional & ((single[0] == limits) | (single[1] == values))
    return np.isfinite(limits) & ((sign * values >= sign * limits) | rounded)


def _with_limits_of_measured_rows(limits: np.ndarray, responses: Responses) -> np.ndarray:
    """A table with cells such as <0.4 gives no limit for the measured rows, which had one too.

    If no measured row has one, each takes the nearest of the stated limits that it passed.
    """
    assert responses.censoring is not None
    limits = limits.copy()
    for limit, sign in zip(limits, SIDES.values()):
        if not np.isfinite(limit[measured := responses.censoring == 0]).any():
            stated = np.unique(np.r_[-np.inf, -sign * limit])
            passed = np.searchsorted(stated, -sign * responses.value[measured]) - 1
            limit[measured] = -sign * stated[passed]
    return limits
