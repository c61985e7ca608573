"""Any family of `fit` as a group's likelihood: its free hyperparameters become the group's parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import special

from ...errors import InputError
from ..families import Complaints, Family, Responses
from ..hyperparameters import POSITIVE, Hyperparameter
from ..priors import Prior
from .base import Derivatives, GroupFamily, Own, Stabiliser


class AdaptedGroup(GroupFamily):
    """A `Family` whose hyperparameters, unless fixed, differ from group to group."""

    def __init__(self, family: Family) -> None:
        if type(family).draw is Family.draw or hasattr(family, "window"):
            raise InputError(
                f"{type(family).__name__} has no replicates to fit group by group. Use ds.lgm.fit, or count "
                "the events in each cell and use xlgm.Poisson."
            )
        self.declared = family
        self.discrete, self.size_source = family.discrete, family.size_source
        self.restricts_values = type(family).check is not Family.check
        self._fixed: dict[str, float] = {}
        self._free: dict[str, Callable[[Any], Any]] = {}
        for each in family.hyperparameters(Responses(np.array([0.25, 0.75]), np.ones(2))):
            field = each.name.removeprefix("family.")
            setting, (name, inverse) = getattr(family, field, None), self._unbounded(field, each)
            if isinstance(setting, Prior):
                raise InputError(
                    f"{type(family).__name__}({field}={setting!r}) states one prior for all the data, but in "
                    f"the Max step each group has its own. Pass prior={{{name!r}: ...}}, on that scale."
                )
            if setting is None:
                self.names += (name,)
                self._free[each.name] = inverse
            else:
                self._fixed[each.name] = float(setting)
        if family.discrete:
            # A dispersion's likelihood stays flat towards the Poisson or binomial limit.
            self.stabilisers = dict.fromkeys(self.names, Stabiliser(0.0, 1.5, 0.1))

    def _unbounded(self, field: str, hyperparameter: Hyperparameter) -> tuple[str, Callable[[Any], Any]]:
        """The name of the parameter that stands for a hyperparameter, and the map back from it."""
        if hyperparameter.domain == POSITIVE:
            return f"log_{field}", np.exp
        return (f"logit_{field}", special.expit) if hyperparameter.domain == (0, 1) else (field, np.positive)

    def theta(self, own: Own) -> dict[str, Any]:
        return self._fixed | {name: inverse(each) for (name, inverse), each in zip(self._free.items(), own)}

    def record(self) -> dict[str, Any]:
        arguments = {each.name: getattr(self.declared, each.name) for each in fields(self.declared)}
        plain = {
            name: each.item() if isinstance(each, np.generic) else each for name, each in arguments.items()
        }
        return {"name": self.declared.name, "arguments": plain}

    def check(self, data: Responses, complaints: Complaints) -> None:
        self.declared.check(data, complaints)

    def events(self, value: np.ndarray, size: np.ndarray) -> np.ndarray | None:
        if not self.discrete:
            return None
        total = value.sum(axis=-1)
        return np.minimum(total, size.sum(axis=-1) - total) if self.declared.size_field == "trials" else total

    def rough_locations(self, value: np.ndarray, size: np.ndarray) -> list[np.ndarray]:
        link = self.declared.link_function
        if link.name == "identity":
            return [value]
        # Each value is pulled towards its own group's level, which keeps zeros finite.
        extra = 0.5 * self.discrete
        total, sizes = (
            value.sum(axis=-1, keepdims=True) + extra,
            size if self.discrete else np.ones_like(value),
        )
        level = total / (sizes.sum(axis=-1, keepdims=True) + 2 * extra * (link.bounds[1] == 1))
        return [link.forward(level + 0 * value), link.forward((value / sizes + level) / 2)]

    def log_kernel(self, value: Any, location: Any, own: Own, size: Any) -> np.ndarray:
        return self.declared.log_kernel(location, Responses(value, size), self.theta(own))

    def derivatives(self, value: Any, location: Any, own: Own, size: Any) -> Derivatives | None:
        if self.names:
            return None
        slope, curvature = self.declared.derivatives(location, Responses(value, size), self._fixed)
        return [slope], [[-curvature]]

    def log_density(self, value: Any, location: Any, own: Own, size: Any) -> np.ndarray:
        return self.declared.log_density(location, Responses(value, size), self.theta(own))

    def cdf(self, value: Any, location: Any, own: Own, size: Any) -> np.ndarray:
        return self.declared.cdf(location, Responses(value, size), self.theta(own))

    def moments(self, location: Any, own: Own, size: Any) -> tuple[Any, Any]:
        return self.declared.moments(location, size, self.theta(own))

    def draw(self, rng: np.random.Generator, location: Any, own: Own, size: Any) -> np.ndarray:
        location = np.broadcast_arrays(location, size, *own)[0]
        return self.declared.draw(rng, location, size, self.theta(own))
