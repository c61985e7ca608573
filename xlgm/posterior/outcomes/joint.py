"""The outcome of ``fit_joint``: each response's own, with its name in front."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...caching import cached_property
from ...errors import InputError, list_some
from ...model.blocks.observations import Observations
from ...model.families import Family
from ...model.units import Find
from ...model.variables import Rows
from ...storage.record import Record
from ..quantities import Quantity
from .base import OBSERVATION, Observer, Outcome

if TYPE_CHECKING:
    from ..fitted import Fitted


@dataclass(frozen=True, eq=False)
class JointOutcome(Outcome):
    outcomes: Mapping[str, Outcome]
    #: For each response, the numbers that its predictors have in the whole model.
    outputs: Mapping[str, tuple[int, ...]]

    def __post_init__(self) -> None:
        if len(self._owners) < sum(len(outcome.quantities) + 1 for outcome in self.outcomes.values()):
            raise InputError(
                f"The responses {list_some(self.outcomes)} would give two maps one name. Rename one."
            )

    @cached_property
    def _owners(self) -> dict[str, tuple[str, str]]:
        return {
            f"{name}_{own}": (name, own)
            for name, outcome in self.outcomes.items()
            for own in (*outcome.quantities, OBSERVATION)
        }

    def owner_of(self, quantity: str | None) -> tuple[str, str] | None:
        return self._owners.get(quantity or "")

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {
            f"{name}_{own}": quantity.renumbered(self.outputs[name])
            for name, outcome in self.outcomes.items()
            for own, quantity in outcome.quantities.items()
        }

    @property
    def main_quantities(self) -> list[str]:
        return [f"{name}_{outcome.default}" for name, outcome in self.outcomes.items()]

    @property
    def latent_quantities(self) -> list[str]:
        return [
            f"{name}_{own}" for name, outcome in self.outcomes.items() for own in outcome.latent_quantities
        ]

    @property
    def headline(self) -> dict[str, str]:
        return {f"for {name}": "; ".join(own.headline.values()) for name, own in self.outcomes.items()}

    def record(self, fitted: Fitted) -> Record:
        return Record("outcome_responses")

    def units(self, find: Find, crs: Any, all_terms: bool) -> Mapping[str, str | None]:
        return {
            f"{name}_{own}": units
            for name, outcome in self.outcomes.items()
            for own, units in outcome.units(find, crs, all_terms).items()
        }

    def is_per_area(self, quantity: str) -> bool:
        return (owner := self.owner_of(quantity)) is not None and self.outcomes[owner[0]].is_per_area(
            owner[1]
        )

    @property
    def _observed(self) -> dict[str, Outcome]:
        """A point pattern has no observation at a place."""
        return {name: outcome for name, outcome in self.outcomes.items() if outcome.rows_are_observations}

    @property
    def observation_variables(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(name for own in self._observed.values() for name in own.observation_variables)
        )

    def observation_inputs(self, rows: Rows) -> np.ndarray:
        inputs = [outcome.observation_inputs(rows) for outcome in self._observed.values()]
        return np.hstack([np.empty((rows.size, 0)), *inputs])

    def observers(self, predictors: int) -> dict[str, Observer]:
        return {
            f"{name}_{OBSERVATION}": Observer(outcome, self.outputs[name], slice(number, number + 1))
            for number, (name, outcome) in enumerate(self._observed.items())
        }

    def describe_rows(self, data: Observations) -> dict[str, str]:
        return {}

    def why_no_likelihood(self, after_smoothing: str) -> str:
        return f"takes one response. Call it on post.response(name), with one of {list_some(self.outcomes)}."

    def compared(self, fitted: Fitted) -> dict[str, Any]:
        return {
            f"{what} of {name!r}": values
            for name, response in fitted.responses.items()
            for what, values in response.outcome.compared(response).items()
        }

    def planned_family(self) -> Family:
        raise InputError("A design is for one response, and takes no joint model. Fit that response alone.")
