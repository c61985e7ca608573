"""What families that modify another one share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..hyperparameters import Hyperparameter
from .base import Complaints, Family, Responses


@dataclass(frozen=True, repr=False)
class Wrapper(Family):
    """It has the link, the sizes, the quantity and the hyperparameters of the family that it has ``wrapped``."""

    def __post_init__(self) -> None:
        """The wrapped family has checked its own arguments."""

    @property
    def wrapped(self) -> Family:
        raise NotImplementedError

    @property
    def is_users_own(self) -> bool:
        return super().is_users_own or self.wrapped.is_users_own

    @property
    def link_name(self) -> str:
        return self.wrapped.link_name

    @property
    def size_source(self) -> str | float:
        return self.wrapped.size_source

    @property
    def size_field(self) -> str | None:  # type: ignore[override]
        return self.wrapped.size_field

    @property
    def quantity(self) -> str:  # type: ignore[override]
        return self.wrapped.quantity

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.wrapped.discrete

    def check(self, data: Responses, complaints: Complaints) -> None:
        self.wrapped.check(data, complaints)

    def weights(self, data: Responses) -> np.ndarray:
        return self.wrapped.weights(data)

    def rough_predictor(self, data: Responses) -> np.ndarray:
        return self.wrapped.rough_predictor(data)

    def typical_predictor(self, data: Responses) -> tuple[float, float]:
        return self.wrapped.typical_predictor(data)

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        return self.wrapped.hyperparameters(data)
