"""The outcome of `fit`: one block's predictor, seen through its family."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...geo.crs import area_unit
from ...model.blocks.footprints import Footprint
from ...model.blocks.observations import Observations
from ...model.families import Family, Likelihood
from ...model.formula.parsing import Formula
from ...model.hyperparameters import Theta
from ...model.units import ONE, Find, per, response_units, stated_units
from ...model.variables import Rows
from ...storage.record import Record
from ..joint import Joint, ViewIndex
from ..marginals import Marginals
from ..quantities import Quantity
from ..thresholds import TransformedResponse
from .base import Outcome
from .new_observation import new_observation

if TYPE_CHECKING:
    from ..fitted import Fitted, Part


@dataclass(frozen=True, eq=False)
class ResponseOutcome(Outcome):
    formula: Formula
    family: Family
    footprint: Footprint

    @property
    def rows_are_observations(self) -> bool:  # type: ignore[override]
        return self.footprint.rows_are_observations

    @property
    def latent_quantities(self) -> list[str]:
        return ["predictor"] if self.rows_are_observations else []

    def highest_log_mean(self, data: Observations) -> float:
        responses = data.likelihood(self.family).data
        if self.family.link_name != "log" or not responses.value.any():
            return np.inf
        return float(self.family.rough_predictor(responses).max())

    def record(self, fitted: Fitted) -> Record:
        return Record("outcome_responses")

    def is_per_area(self, quantity: str) -> bool:
        return self.footprint.per_area and quantity == self.default

    @property
    def counted_out_of(self) -> str | None:  # type: ignore[override]
        size = self.family.size_source
        return size if isinstance(size, str) and self.family.size_field in ("exposure", "trials") else None

    def describe_rows(self, data: Observations) -> dict[str, str]:
        return {"observations": self.footprint.describe(data)}

    def likelihood(self, data: Observations) -> Likelihood | None:
        return data.likelihood(self.family) if self.rows_are_observations else None

    def why_no_likelihood(self, after_smoothing: str) -> str:
        model = ", ".join(f"{topic} {words}" for topic, words in self.headline.items())
        return (
            f"needs one linear predictor with one observation a row, which this model ({model}) does not have. "
            "check() and sample() still apply."
        )

    def compared(self, fitted: Fitted) -> dict[str, Any]:
        likelihood = fitted.observations.likelihood(self.family)
        data, compared = likelihood.data, self.footprint.compared(fitted.observations, likelihood)
        censoring = data.censoring if data.censoring is not None and data.censoring.any() else None
        weights = None if data.weight is None else data.weight[fitted.observations.index >= 0]
        return {"weights": weights, "censoring": censoring} | compared

    def has_residual(self, data: Observations) -> np.ndarray:
        return self.footprint.has_residual(data)

    def observed(self, data: Observations, part: Part, output: int) -> Likelihood:
        if not self.rows_are_observations and data.responses is not None:
            # An event's weight is a number of events.
            data = replace(data, responses=replace(data.responses, value=data.responses.totals, weight=None))
        return self.footprint.observed(data, self.family)

    def planned_family(self) -> Family:
        if not self.rows_are_observations:
            raise InputError(
                "A design adds observations at chosen sites, which this kind of model does not have."
            )
        return self.family

    @property
    def default(self) -> str:  # type: ignore[override]
        return self.family.quantity

    def units(self, find: Find, crs: Any, all_terms: bool) -> Mapping[str, str | None]:
        if self.footprint.per_area:
            return {self.default: f"{area_unit(crs)[:-1]}-2"}
        family, response = self.family, response_units(self.formula, find)
        units = {"observation": response}
        if family.link_name == "identity":
            units["predictor"] = response
        elif not all_terms:
            # The inverse link of some terms alone is a ratio, or has no meaning.
            return units
        if family.quantity == "rate" and isinstance(exposure := family.size_source, str):
            return units | {"rate": per(response or ONE, [stated_units(find(exposure))])}
        is_mean = family.quantity == "response" or (family.quantity == "rate" and family.size_source == 1)
        units |= {family.unshifted_quantity: response} if family.unshifted_quantity else {}
        return units | {self.default: response if is_mean else None}

    def transformed_response(self, quantity: str, data: Observations) -> TransformedResponse | None:
        on_its_scale = quantity in ("response", "observation", "geometric") and self.default == "response"
        return TransformedResponse.of(self.formula, data) if on_its_scale else None

    @property
    def quantities(self) -> dict[str, Quantity]:
        family, link = self.family, self.family.link_function
        quantities = {"predictor": Quantity.linked(0), self.default: Quantity.linked(0, link)}
        if family.unshifted_quantity:
            quantities[family.unshifted_quantity] = quantities[self.default]
            quantities[self.default] = Quantity.shifted(0, link, family.predictor_shift)
        return quantities

    @property
    def headline(self) -> dict[str, str]:
        return {"formula": self.formula.text, "family": repr(self.family)}

    @property
    def observation_variables(self) -> tuple[str, ...]:
        return (size,) if isinstance(size := self.family.size_source, str) else ()

    @property
    def observation_is_default_scale(self) -> bool:
        return self.family.quantity == "response"

    def observation_inputs(self, rows: Rows) -> np.ndarray:
        if not self.rows_are_observations:
            raise InputError(
                "A point process has no observation at a place. For counts in areas, use aggregate()."
            )
        size = rows.numbers(self.family.size_source)
        return np.where(size >= 0, size, np.nan)[:, None]

    def observation(self, joint: Joint, sources: Sequence[ViewIndex], inputs: np.ndarray) -> Marginals:
        return new_observation(self.family, joint.marginal(sources[0]), joint.parts[0].thetas, inputs[:, 0])

    def draw(self, rng: np.random.Generator, predictors: Any, inputs: np.ndarray, theta: Theta) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.family.draw(rng, predictors[0], inputs, theta)
