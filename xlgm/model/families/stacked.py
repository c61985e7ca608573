"""The families of several blocks as one, so that inference sees a single likelihood over all the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..hyperparameters import Theta
from .base import Family, Responses


@dataclass(frozen=True)
class StackedResponses(Responses):
    #: The number of each row's block.
    block: np.ndarray


@dataclass(frozen=True, repr=False)
class StackedFamily(Family):
    """Each row has the family of its block, whose hyperparameters' names start with that block's prefix."""

    families: tuple[Family, ...]
    prefixes: tuple[str, ...]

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

    def owns(self, name: str) -> bool:
        return name.startswith(tuple(f"{prefix}family." for prefix in self.prefixes))

    def _by_block(
        self, outputs: int, compute: Callable[..., Any], data: Responses, theta: Theta, predictor: Any = 0.0
    ) -> Any:
        """The ``outputs`` arrays that ``compute(family, predictor, data, theta)`` gives on each block's rows."""
        assert isinstance(data, StackedResponses)
        predictor = np.broadcast_arrays(predictor, data.value)[0]
        results = np.empty((outputs, *predictor.shape))
        for number, (family, prefix) in enumerate(zip(self.families, self.prefixes)):
            if (rows := data.block == number).any():
                names = [name for name in theta if name.startswith(prefix)]
                block_theta = {name.removeprefix(prefix): theta[name] for name in names}
                values = compute(family, predictor[..., rows], data[rows], block_theta)
                for result, value in zip(results, values if outputs > 1 else [values]):
                    result[..., rows] = value
        return tuple(results) if outputs > 1 else results[0]

    def rough_predictor(self, data: Responses) -> np.ndarray:
        return self._by_block(1, lambda family, _, rows, __: family.rough_predictor(rows), data, {})

    def log_constant(self, data: Responses) -> np.ndarray:
        return self._by_block(1, lambda family, _, rows, __: family.log_constant(rows), data, {})

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        return self._by_block(2, lambda family, _, *rest: family.peak(*rest), data, theta)

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return self._by_block(1, lambda family, *rest: family.log_kernel(*rest), data, theta, predictor)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        return self._by_block(2, lambda family, *rest: family.derivatives(*rest), data, theta, predictor)

    def newton_terms(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        return self._by_block(2, lambda family, *rest: family.newton_terms(*rest), data, theta, predictor)
