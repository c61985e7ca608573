"""The latent components that a user lists in ``latent=``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ...errors import InputError
from ..hyperparameters import Hyperparameter
from .base import Component, Scales
from .effects import AR1, IID, Indexed, Nugget, RandomWalk
from .spatial import BYM2, Areal, Besag, Exponential, Field, Matern, RangeField, Spatial, Spherical
from .spline import Spline

__all__ = [
    "AR1",
    "BYM2",
    "FIXED",
    "IID",
    "Areal",
    "Besag",
    "Component",
    "Exponential",
    "Field",
    "Indexed",
    "Matern",
    "Nugget",
    "RandomWalk",
    "RangeField",
    "Scales",
    "Spatial",
    "Spherical",
    "Spline",
    "as_components",
    "hyperparameters_of",
]

FIXED = "fixed"
"""The name by which ``terms=`` picks the formula's part of the predictor."""


def as_components(latent: Any) -> tuple[Component, ...]:
    """Check the value of ``latent=``."""
    components = tuple(latent) if isinstance(latent, list | tuple) else (latent,)
    for component in components:
        if not isinstance(component, Component):
            raise InputError(
                f"latent= takes a list of components such as [xlgm.Matern()], not {component!r}."
            )
    for name, count in Counter([FIXED, "family", *(component.name for component in components)]).items():
        if count > 1:
            cause = "is reserved" if name in (FIXED, "family") else "belongs to two components"
            raise InputError(f"The name {name!r} {cause}. Give each component its own, with name=.")
    relative = any(isinstance(component, Nugget) and component.ratio is not None for component in components)
    if relative and (fields := sum(isinstance(component, Field) for component in components)) != 1:
        raise InputError(f"Nugget(ratio=) needs exactly one field, and there are {fields}. Give it sd=.")
    return components


def hyperparameters_of(
    components: Sequence[Component], scales: Scales, only: Component | None = None
) -> list[Hyperparameter]:
    """Of all the components, or ``only`` of one among them."""
    hyperparameters = []
    for component in components if only is None else [only]:
        if isinstance(component, Field):
            hyperparameters += component.hyperparameters(scales, _range_band(component, components))
        else:
            hyperparameters += component.hyperparameters(scales)
    return hyperparameters


def _range_band(field: Field, components: Sequence[Component]) -> float:
    """Fields that differ only in a default range get bands from 0.1 to 2, so that they do not swap roles."""
    unset = [other for other in components if isinstance(other, Field) and other.length_setting is None]
    alike = [other.name for other in unset if (other.by, other.over) == (field.by, field.over)]
    if field.name not in alike or len(alike) == 1:
        return 1.0
    return 0.1 * 20 ** (alike.index(field.name) / (len(alike) - 1))
