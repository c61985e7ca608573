"""The latent components that a user lists in ``latent=``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ...errors import InputError
from ..hyperparameters import Hyperparameter
from .base import Component, Scales
from .effects import AR1, IID, Indexed, Nugget, RandomWalk
from .spatial import Besag, Exponential, Field, Matern, RangeField, Spatial, Spherical

__all__ = [
    "AR1",
    "FIXED",
    "IID",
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
    "as_components",
    "hyperparameters_of",
]

FIXED = "fixed"
"""The name by which ``terms=`` picks the formula's part of the predictor."""


def as_components(latent: Any) -> tuple[Component, ...]:
    """Check the value of ``latent=``."""
    components = tuple(latent) if isinstance(latent, list | tuple) else (latent,)
    for each in components:
        if not isinstance(each, Component):
            raise InputError(f"latent= takes a list of components such as [xlgm.Matern()], not {each!r}.")
    for name, count in Counter([FIXED, "family", *(each.name for each in components)]).items():
        if count > 1:
            cause = "is reserved" if name in (FIXED, "family") else "belongs to two components"
            raise InputError(f"The name {name!r} {cause}. Give each component its own, with name=.")
    relative = any(isinstance(each, Nugget) and each.ratio is not None for each in components)
    if relative and (fields := sum(isinstance(each, Field) for each in components)) != 1:
        raise InputError(f"Nugget(ratio=) needs exactly one field, and there are {fields}. Give it sd=.")
    return components


def hyperparameters_of(components: Sequence[Component], scales: Scales) -> list[Hyperparameter]:
    """All their hyperparameters. Like fields with default ranges start from fine and go to broad."""
    found = []
    for each in components:
        if not isinstance(each, Field):
            found += each.hyperparameters(scales)
            continue
        alike = [
            other.name
            for other in components
            if isinstance(other, Field)
            and (other.by, other.over) == (each.by, each.over)
            and other.length_setting is None
        ]
        rank = alike.index(each.name) / (len(alike) - 1) if each.name in alike and len(alike) > 1 else None
        found += each.hyperparameters(scales, 1.0 if rank is None else 0.1 * 20**rank)
    return found
