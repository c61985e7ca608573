"""A user's own family for the Max step."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from ...errors import InputError
from ..hyperparameters import REAL, Hyperparameter, Theta
from ..priors import Flat
from .base import Family, GroupStart, Responses, own_parameter


@dataclass(frozen=True, repr=False)
class CustomFamily:
    """A family for Max-and-Smooth, given by its log density and its link.

    Every function works elementwise on NumPy arrays that broadcast, as ``scipy.stats`` does. Derivatives
    are taken numerically, for many groups at once.

    Parameters
    ----------
    log_density
        ``log_density(value, *natural)``; minus infinity or NaN where a value is impossible.
    parameters
        The names of the parameters that follow the formula's columns. Each may be any real number.
    inverse_link
        ``inverse_link(location, *parameters)`` returns the tuple ``natural``, where ``location`` is the
        formula's linear predictor. It may mix its arguments. By default they pass unchanged.
    size
        A variable's name or a number, such as known trials. It is appended to ``natural``.
    start
        Rough values of some parameters, by name, should the search fail from its own guesses.
    draw, cdf, moments
        ``draw(rng, *natural)``, ``cdf(value, *natural)``, and ``moments(*natural)`` for the mean and
        variance. Only predictions of new observations need them.
    discrete
        Whether the values are whole numbers.
    name
        The key under which ``functions=`` gives this family back to stored estimates.
    """

    log_density: Callable[..., Any]
    parameters: Sequence[str] = ()
    _: KW_ONLY
    inverse_link: Callable[..., Any] | None = None
    size: str | float | None = None
    start: Mapping[str, float] | None = None
    draw: Callable[..., Any] | None = None
    cdf: Callable[..., Any] | None = None
    moments: Callable[..., Any] | None = None
    discrete: bool = False
    name: str = "custom"

    def __post_init__(self) -> None:
        names = (self.parameters,) if isinstance(self.parameters, str) else tuple(self.parameters)
        object.__setattr__(self, "parameters", names)
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError(f"CustomFamily's parameters must be distinct names, not {names!r}.")
        for field in ("log_density", "inverse_link", "draw", "cdf", "moments"):
            function = getattr(self, field)
            if not callable(function) and (function is not None or field == "log_density"):
                raise InputError(f"CustomFamily's {field} must be a function, not {function!r}.")
        if unknown := set(self.start or ()).difference(names):
            raise InputError(f"CustomFamily's start names {sorted(unknown)}, but its parameters are {names}.")
        number = isinstance(self.size, Real) and math.isfinite(self.size)
        if not (number or self.size is None or isinstance(self.size, str)):
            raise InputError(f"CustomFamily's size must be a variable's name or a number, not {self.size!r}.")

    def __repr__(self) -> str:
        return f"CustomFamily(name={self.name!r}, parameters={list(self.parameters)})"


def code_not_stored(*arguments: Any) -> Any:
    """Stands for the log density of a `CustomFamily` that was read from stored estimates."""


@dataclass(frozen=True, repr=False)
class CustomDensity(Family):
    """The `Family` behind a `CustomFamily`, which cannot be one itself: its fields have the methods' names."""

    _custom: CustomFamily

    links = ("custom",)
    group_counts_events = False
    group_check = None

    def __post_init__(self) -> None:
        """`CustomFamily` has checked the arguments, and allows any finite size."""

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self._custom.discrete

    @property
    def size_source(self) -> str | float:
        return 1.0 if self._custom.size is None else self._custom.size

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        return [own_parameter(name, None, Flat(), 0.0, REAL) for name in self._custom.parameters]

    def _bind(
        self, field: str, predictor: Any, size: Any, theta: Theta
    ) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """The user's function of this name, and the natural parameters to call it with."""
        custom, function = self._custom, getattr(self._custom, field)
        if custom.log_density is code_not_stored:
            raise InputError(
                f"The code of the family {custom.name!r} is not stored with its estimates. "
                f"Pass functions={{{custom.name!r}: <the CustomFamily>}}."
            )
        if function is None:
            raise InputError(f"This needs the family's {field}. Pass {field}= to CustomFamily.")
        natural = (predictor, *(theta[f"family.{name}"] for name in custom.parameters))
        if custom.inverse_link is not None:
            natural = custom.inverse_link(*natural)
            natural = tuple(natural) if isinstance(natural, tuple | list) else (natural,)
        return function, natural if custom.size is None else (*natural, size)

    def log_density(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        function, natural = self._bind("log_density", predictor, data.size, theta)
        density = np.asarray(function(data.value, *natural), float)
        if density.ndim < np.ndim(data.value):
            raise InputError(
                "CustomFamily's log_density must return one number for each value, not their sum."
            )
        return density

    log_kernel = log_density

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        function, natural = self._bind("cdf", predictor, data.size, theta)
        return function(data.value, *natural)

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        function, natural = self._bind("moments", predictor, size, theta)
        return function(*natural)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        function, natural = self._bind("draw", predictor, size, theta)
        return function(rng, *np.broadcast_arrays(*natural))

    def group_rough_predictors(self, value: np.ndarray, size: np.ndarray) -> list[np.ndarray]:
        # The link is unknown, so there is a candidate for the identity, for the log, and near zero for the rest.
        level = value.mean(axis=-1, keepdims=True)
        return [value, np.log(np.abs(value + level) / (2 * size)), 1e-3 * np.sign(value - level)]

    def group_starts(self, residual_sd: np.ndarray, names: Sequence[str]) -> list[GroupStart]:
        given = self._custom.start or {}
        return [(shift, {**start, **given}) for shift, start in super().group_starts(residual_sd, names)]

    def group_derivatives(self, *arguments: Any) -> None:
        return None
