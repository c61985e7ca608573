"""A family's free hyperparameters, as the unbounded parameters that each group has in the Max step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ..priors import Prior
from .base import Family, GroupParameter, Responses, as_family
from .custom import CustomDensity, CustomFamily
from .delta import Delta

_TWO_PARTS = "has two predictors, and the Max step fits one. Use xlgm.Tweedie or xlgm.Hurdle, or ds.lgm.fit."
_NO_REPLICATES = (
    "has no replicates to fit group by group. Use ds.lgm.fit, or count the events in each cell and use "
    "xlgm.Poisson."
)


class GroupParameters:
    """The parameters that follow the formula's columns, for what a user passed as ``family=``."""

    def __init__(self, given: Family | CustomFamily | str) -> None:
        self.declared = declared = given if isinstance(given, CustomFamily) else as_family(given)
        self.family = family = CustomDensity(declared) if isinstance(declared, CustomFamily) else declared
        if not family.has_replicates:
            raise InputError(
                f"{type(family).__name__} {_TWO_PARTS if isinstance(family, Delta) else _NO_REPLICATES}"
            )
        self.fixed: dict[str, float] = {}
        self._free: dict[str, GroupParameter] = {}
        # Only the names and domains are read, so any data will do.
        for hyperparameter in family.hyperparameters(Responses(np.array([0.25, 0.75]), np.ones(2))):
            field = hyperparameter.name.removeprefix("family.")
            parameter = family.group_parameter(field, hyperparameter.domain)
            # What the user set, since the hyperparameter has the default prior in place of None.
            setting = getattr(family.uncensored, field, None)
            if isinstance(setting, Prior):
                raise InputError(
                    f"{type(family.uncensored).__name__}({field}={setting!r}) states one prior for all the data, "
                    "but in the Max step each group has its own. "
                    f"Pass prior={{{parameter.name!r}: ...}}, on that scale."
                )
            if setting is None:
                self._free[hyperparameter.name] = parameter
            else:
                self.fixed[hyperparameter.name] = float(setting)
        self.names = tuple(free.name for free in self._free.values())
        self.stabilisers = {free.name: free.stabiliser for free in self._free.values() if free.stabiliser}

    def scale_parameter(self, columns: int) -> tuple[int, float] | None:
        """The position, after ``columns`` coefficients, of any parameter with a ``unit_power``; and that power."""
        for index, parameter in enumerate(self._free.values(), columns):
            if parameter.unit_power:
                return index, parameter.unit_power
        return None

    def theta(self, values: Sequence[Any]) -> dict[str, Any]:
        """All the family's hyperparameters, given an array for each of the ``names``."""
        pairs = zip(self._free.items(), values)
        return self.fixed | {name: parameter.to_value(value) for (name, parameter), value in pairs}
