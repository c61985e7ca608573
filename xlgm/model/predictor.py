"""A linear predictor: a frozen formula with its coefficients' prior, plus latent components."""

from __future__ import annotations

from dataclasses import dataclass

from .coefficients import CoefficientPrior
from .components import FIXED, Component
from .formula.design import Design


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """In a model of several, each has a ``prefix`` such as ``"shape."``, which its components' names carry."""

    design: Design
    coefficients: CoefficientPrior
    components: tuple[Component, ...]
    #: Its plausible variation, which scales default priors.
    spread: float
    prefix: str = ""

    @property
    def fixed_name(self) -> str:
        return self.prefix + FIXED

    @property
    def term_names(self) -> tuple[str, ...]:
        return (self.fixed_name, *(component.name for component in self.components))

    @property
    def coefficient_names(self) -> list[str]:
        return [self.prefix + name for name in self.coefficients.names]
