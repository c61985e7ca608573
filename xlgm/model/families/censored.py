"""Responses of which some are known only to lie beyond a limit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ...errors import InputError
from ..hyperparameters import Hyperparameter, Theta
from .base import Complaints, Family, GroupParameter, GroupStart, Responses, as_family
from .wrapper import Wrapper


@dataclass(frozen=True, repr=False)
class Censored(Wrapper):
    """A family whose values are not measured beyond a limit, such as a laboratory's limit of detection.

    A censored row enters the likelihood by the probability of lying beyond its limit. Maps and new observations
    are those of ``family``: of the true values.

    Parameters
    ----------
    family
        Any family that has a distribution function, or its name.
    below, above
        A response at or under ``below`` is known only to be at most that, and likewise ``above``. Each is a
        number, or the name of a variable that is NaN where there is no limit; by default ``<response>_below`` and
        ``<response>_above``, which the readers make from cells such as ``<0.4``. Limits are in the units of the
        response's variable, and pass through the formula's left side.
    """

    family: Family | str
    _: KW_ONLY
    below: str | float | None = None
    above: str | float | None = None

    # A limit is an edge in the likelihood, which the skew at the mode does not show. So it gets the same care.
    log_concave = False

    def __post_init__(self) -> None:
        if not isinstance(self.family, Family | str | type):
            raise InputError(f"Censored takes a family such as xlgm.LogNormal(), not {self.family!r}.")
        object.__setattr__(self, "family", family := as_family(self.family))
        if isinstance(family, Censored):
            raise InputError("The family is censored already. Give one Censored both below= and above=.")
        if type(family).cdf is Family.cdf:
            raise InputError(
                f"{type(family).__name__} has no distribution function, so it cannot be censored."
            )
        for side, limit in (("below", self.below), ("above", self.above)):
            is_number = isinstance(limit, Real) and not isinstance(limit, bool) and math.isfinite(limit)
            if not (is_number or isinstance(limit, str | None)):
                raise InputError(
                    f"Censored's {side} must be a finite number or a variable's name, not {limit!r}."
                )
        if isinstance(self.below, Real) and isinstance(self.above, Real) and not self.below < self.above:
            raise InputError(
                f"Censored's limits are on the wrong sides: below={self.below} must be less than above={self.above}."
            )

    @property
    def wrapped(self) -> Family:
        assert isinstance(self.family, Family)
        return self.family

    @property
    def uncensored(self) -> Family:
        return self.wrapped

    @property
    def atom(self) -> float | None:  # type: ignore[override]
        return self.wrapped.atom

    @property
    def models_extremes(self) -> bool:  # type: ignore[override]
        return self.wrapped.models_extremes

    @property
    def unshifted_quantity(self) -> str | None:
        return self.wrapped.unshifted_quantity

    def predictor_shift(self, theta: Theta) -> Any:
        return self.wrapped.predictor_shift(theta)

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        if self.atom is not None and data.censoring is not None:
            # Any true zeros are among the values under a limit.
            data = replace(data, value=np.where(data.censoring < 0, self.atom, data.value))
        return self.wrapped.hyperparameters(data)

    def _with_tails(
        self, measured: Any, of_tail: Callable[..., Any], predictor: np.ndarray, data: Responses, theta: Theta
    ) -> Any:
        """An array or a pair of them, with ``of_tail`` in place of the ``measured`` values at censored rows."""
        if data.censoring is None or not data.censoring.any():
            return measured
        is_pair = isinstance(measured, tuple)
        arrays = np.broadcast_arrays(*(measured if is_pair else [measured]), predictor, data.censoring)
        results = [np.array(array, float) for array in arrays[:-2]]
        for side in (-1, 1):
            if (data.censoring == side).any():
                rows = arrays[-1] == side
                values = of_tail(*self._at(rows, predictor, data, theta), side > 0)
                for result, value in zip(results, values if is_pair else [values]):
                    result[rows] = value
        return tuple(results) if is_pair else results[0]

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        measured = self.wrapped.log_kernel(predictor, data, theta)
        return self._with_tails(measured, self.wrapped.log_tail, predictor, data, theta)

    def log_unnormalised(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        measured = self.wrapped.log_unnormalised(predictor, data, theta)
        return self._with_tails(measured, self.wrapped.log_tail, predictor, data, theta)

    def log_normaliser(self, data: Responses, theta: Theta) -> Any:
        return _where_measured(data, self.wrapped.log_normaliser(data, theta))

    def log_constant(self, data: Responses) -> Any:
        return _where_measured(data, self.wrapped.log_constant(data))

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        measured = tuple(self.wrapped.derivatives(predictor, data, theta))
        return self._with_tails(measured, self.wrapped.tail_derivatives, predictor, data, theta)

    def newton_terms(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        def of_tail(*arguments: Any) -> tuple[Any, Any]:
            slope, curvature = self.wrapped.tail_derivatives(*arguments)
            return slope, np.maximum(curvature, -0.01 * curvature)

        measured = tuple(self.wrapped.newton_terms(predictor, data, theta))
        return self._with_tails(measured, of_tail, predictor, data, theta)

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        # A tail's probability changes where the limit's own density is high.
        return self.wrapped.peak(data, theta)

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        return self.wrapped.moments(predictor, size, theta)

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return self.wrapped.cdf(predictor, data, theta)

    def cdf_below(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return self.wrapped.cdf_below(predictor, data, theta)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        return self.wrapped.draw(rng, predictor, size, theta)

    @property
    def has_replicates(self) -> bool:  # type: ignore[override]
        return self.wrapped.has_replicates

    @property
    def group_check(self) -> Callable[[Responses, Complaints], None] | None:
        return self.wrapped.group_check

    def group_parameter(self, field: str, domain: tuple[float, float]) -> GroupParameter:
        return self.wrapped.group_parameter(field, domain)

    def group_too_tied(self, value: np.ndarray, count: np.ndarray) -> np.ndarray | bool:
        return self.wrapped.group_too_tied(value, count)

    def group_rough_predictors(self, value: np.ndarray, size: np.ndarray) -> list[np.ndarray]:
        return self.wrapped.group_rough_predictors(value, size)

    def group_starts(self, residual_sd: np.ndarray, names: Sequence[str]) -> list[GroupStart]:
        return self.wrapped.group_starts(residual_sd, names)

    def group_log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        measured = self.wrapped.group_log_kernel(predictor, data, theta)
        return self._with_tails(measured, self.wrapped.log_tail, predictor, data, theta)


def _where_measured(data: Responses, values: Any) -> Any:
    return values if data.censoring is None else np.where(data.censoring == 0, values, 0.0)
