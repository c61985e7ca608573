"""The families of several blocks as one, so that inference sees a single likelihood over all the rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from ...caching import cached_property
from ..hyperparameters import Theta
from .base import Family, Responses


@dataclass(frozen=True, repr=False)
class _Prefixed(Family):
    """A family whose hyperparameters' names start with a prefix. All its other members are forwarded."""

    plain: Family
    prefix: str

    def __post_init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return repr(self.plain)

    @property
    def is_users_own(self) -> bool:
        return self.plain.is_users_own

    @property
    def uncensored(self) -> Family:
        return _Prefixed(self.plain.uncensored, self.prefix)

    def owns(self, name: str) -> bool:
        return name.startswith(self.prefix) and self.plain.owns(name.removeprefix(self.prefix))

    def _own(self, theta: Theta) -> Theta:
        return {name.removeprefix(self.prefix): theta[name] for name in theta if name.startswith(self.prefix)}


def _forwarded(name: str, member: Any) -> Any:
    def method(self: _Prefixed, *arguments: Any) -> Any:
        # θ is the only argument that is a mapping.
        return getattr(self.plain, name)(*(self._own(a) if isinstance(a, Mapping) else a for a in arguments))

    method.__name__ = name
    return method if callable(member) else property(attrgetter(f"plain.{name}"))


for _name, _member in vars(Family).items():
    if not _name.startswith("_") and _name not in ("uncensored", "owns"):
        setattr(_Prefixed, _name, _forwarded(_name, _member))


def prefixed(family: Family, prefix: str) -> Family:
    """The family of one block among several."""
    return _Prefixed(family, prefix) if prefix else family


@dataclass(frozen=True)
class StackedResponses(Responses):
    #: The number of each row's block.
    block: np.ndarray

    @cached_property
    def by_block(self) -> dict[int, tuple[Any, Responses]]:
        """Each block's rows, as an index of arrays that broadcast against the values, and its responses."""
        parts: dict[int, tuple[Any, Responses]] = {}
        for number in np.unique(self.block):
            chosen: Any = self.block == number
            if chosen.ndim == 1 and np.ptp(rows := np.flatnonzero(chosen)) < len(rows):
                chosen = slice(rows[0], rows[-1] + 1)
            parts[int(number)] = (..., chosen), self[chosen]
        return parts

    @classmethod
    def of(cls, parts: Sequence[Responses]) -> StackedResponses:
        def joined(field: str, default: float = 0.0) -> Any:
            arrays = [getattr(part, field) for part in parts]
            if all(array is None for array in arrays):
                return None
            defaults = (np.full(len(part.value), default) for part in parts)
            return np.concatenate(
                [filler if array is None else array for array, filler in zip(arrays, defaults)]
            )

        block = np.repeat(np.arange(len(parts)), [len(part.value) for part in parts])
        return cls(
            joined("value"),
            joined("size"),
            block,
            weight=joined("weight", 1.0),
            censoring=joined("censoring"),
        )


@dataclass(frozen=True, repr=False)
class StackedFamily(Family):
    """Each row has the `prefixed` family of its block. It serves inference, and predictions use the blocks' own."""

    families: tuple[Family, ...]

    links = ("identity", "mixed")

    @property
    def link_name(self) -> str:
        return "identity" if all(family.link_name == "identity" for family in self.families) else "mixed"

    @property
    def quadratic(self) -> bool:
        return all(family.quadratic for family in self.families)

    @property
    def log_concave(self) -> bool:
        return all(family.log_concave for family in self.families)

    @property
    def is_users_own(self) -> bool:
        return any(family.is_users_own for family in self.families)

    def owns(self, name: str) -> bool:
        return any(family.owns(name) for family in self.families)

    def _by_block(
        self, outputs: int, compute: Callable[..., Any], data: Responses, theta: Theta, predictor: Any = 0.0
    ) -> Any:
        """The ``outputs`` arrays that ``compute(family, predictor, data, theta)`` gives on each block's rows."""
        assert isinstance(data, StackedResponses)
        if np.shape(predictor) != data.value.shape:
            predictor = np.broadcast_arrays(predictor, data.value)[0]
        results = np.empty((outputs, *predictor.shape))
        for number, (rows, responses) in data.by_block.items():
            values = compute(self.families[number], predictor[rows], responses, theta)
            for result, value in zip(results, values if outputs > 1 else [values]):
                result[rows] = value
        return tuple(results) if outputs > 1 else results[0]

    def rough_predictor(self, data: Responses) -> np.ndarray:
        return self._by_block(1, lambda family, _, rows, __: family.rough_predictor(rows), data, {})

    def log_constant(self, data: Responses) -> np.ndarray:
        return self._by_block(1, lambda family, _, rows, __: family.log_constant(rows), data, {})

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        return self._by_block(2, lambda family, _, *rest: family.peak(*rest), data, theta)

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return self._by_block(1, lambda family, *rest: family.log_kernel(*rest), data, theta, predictor)

    def log_unnormalised(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return self._by_block(1, lambda family, *rest: family.log_unnormalised(*rest), data, theta, predictor)

    def log_normaliser(self, data: Responses, theta: Theta) -> np.ndarray:
        return self._by_block(1, lambda family, _, *rest: family.log_normaliser(*rest), data, theta)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        return self._by_block(2, lambda family, *rest: family.derivatives(*rest), data, theta, predictor)

    def newton_terms(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        return self._by_block(2, lambda family, *rest: family.newton_terms(*rest), data, theta, predictor)
