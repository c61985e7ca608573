"""A user's own family for the Max step."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from ...errors import InputError
from .base import GroupFamily, Own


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
            if not callable(function := getattr(self, field)) and (
                function is not None or field == "log_density"
            ):
                raise InputError(f"CustomFamily's {field} must be a function, not {function!r}.")
        if unknown := set(self.start or ()).difference(names):
            raise InputError(f"CustomFamily's start names {sorted(unknown)}, but its parameters are {names}.")
        number = isinstance(self.size, Real) and math.isfinite(self.size)
        if not (number or self.size is None or isinstance(self.size, str)):
            raise InputError(f"CustomFamily's size must be a variable's name or a number, not {self.size!r}.")

    def __repr__(self) -> str:
        return f"CustomFamily(name={self.name!r}, parameters={list(self.parameters)})"


def _left_behind(*arguments: Any) -> Any:
    """Stands for the code of a family that was read from a file."""


class CustomGroup(GroupFamily):
    """A `CustomFamily` behind the Max step's interface."""

    def __init__(self, family: CustomFamily) -> None:
        self.declared, self.names, self.discrete = family, tuple(family.parameters), family.discrete
        self.size_source = 1.0 if family.size is None else family.size

    def record(self) -> dict[str, Any]:
        size = self.declared.size
        return {
            "custom": True,
            "name": self.declared.name,
            "parameters": self.names,
            "size": float(size) if isinstance(size, Real) else size,
            "discrete": bool(self.discrete),
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any], functions: Mapping[str, Any]) -> CustomGroup:
        given = functions.get(record["name"])
        if not isinstance(given, CustomFamily):
            options = {key: record[key] for key in ("size", "discrete", "name")}
            return cls(CustomFamily(_left_behind, record["parameters"], **options))
        if list(given.parameters) != list(record["parameters"]):
            raise InputError(f"The estimates have the parameters {record['parameters']}, unlike {given!r}.")
        return cls(given)

    def _call(self, field: str, first: tuple[Any, ...], location: Any, own: Own, size: Any) -> Any:
        family = self.declared
        if family.log_density is _left_behind:
            raise InputError(
                f"The code of the family {family.name!r} is not stored with its estimates. "
                f"Pass functions={{{family.name!r}: <the CustomFamily>}}."
            )
        if getattr(family, field) is None:
            raise InputError(f"This needs the family's {field}. Pass {field}= to CustomFamily.")
        natural = (location, *own) if family.inverse_link is None else family.inverse_link(location, *own)
        natural = tuple(natural) if isinstance(natural, tuple | list) else (natural,)
        natural += () if family.size is None else (size,)
        return getattr(family, field)(
            *first, *(np.broadcast_arrays(*natural) if field == "draw" else natural)
        )

    def rough_locations(self, value: np.ndarray, size: np.ndarray) -> list[np.ndarray]:
        # The link is unknown, so the likelihood chooses among the usual ones.
        level = value.mean(axis=-1, keepdims=True)
        return [value, np.log(np.abs(value + level) / (2 * size)), 1e-3 * np.sign(value - level)]

    def starts(self, spread: np.ndarray) -> list[tuple[Any, Own]]:
        given = self.declared.start or {}
        return [
            (shift, [given.get(name, each) for name, each in zip(self.names, own)])
            for shift, own in super().starts(spread)
        ]

    def log_density(self, value: Any, location: Any, own: Own, size: Any) -> np.ndarray:
        density = np.asarray(self._call("log_density", (value,), location, own, size), float)
        if density.ndim < np.ndim(value):
            raise InputError(
                "CustomFamily's log_density must return one number for each value, not their sum."
            )
        return density

    def cdf(self, value: Any, location: Any, own: Own, size: Any) -> np.ndarray:
        return self._call("cdf", (value,), location, own, size)

    def moments(self, location: Any, own: Own, size: Any) -> tuple[Any, Any]:
        return self._call("moments", (), location, own, size)

    def draw(self, rng: np.random.Generator, location: Any, own: Own, size: Any) -> np.ndarray:
        return self._call("draw", (rng,), location, own, size)
