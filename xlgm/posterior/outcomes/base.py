"""What a model's predictors mean: its quantities, and the distribution of a new observation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...model.blocks.block import Observations
from ...model.families import Family, Responses
from ...model.formula.parsing import Formula
from ...model.hyperparameters import Theta
from ...model.units import ONE, Find, per, response_units, stated_units
from ...model.variables import Rows
from ..joint import Joint, ViewIndex
from ..marginals import ByCdf, Marginals, Normals
from ..quantities import Quantity
from ..thresholds import TransformedResponse

_BREAKS = np.array([-7.0, -5, -3.5, -2.3, -1.1, 0, 1.1, 2.3, 3.5, 5, 7])
_LEGENDRE = np.polynomial.legendre.leggauss(4)


class Outcome:
    """``default`` is the quantity that thresholds refer to, if one is."""

    default: str | None = None
    #: Whether a nugget is part of what is mapped, and not noise around it.
    keeps_nugget: bool = False
    #: Whether each fitted row is an element of the data, with a value to predict.
    rows_are_observations: bool = True

    def units(self, find: Find, all_terms: bool) -> Mapping[str, str | None]:
        """The units of the quantities and of ``"observation"``, where known. ``find`` gives the data's variables."""
        return {}

    def transformed_response(self, quantity: str, data: Observations) -> TransformedResponse | None:
        """The formula's left side, if it transforms a variable and ``quantity`` is on its scale."""
        return None

    @property
    def quantities(self) -> dict[str, Quantity]:
        raise NotImplementedError

    @property
    def headline(self) -> dict[str, str]:
        """The model in words, by topic."""
        raise NotImplementedError

    @property
    def observation_variables(self) -> tuple[str, ...]:
        """What a new observation needs beyond the predictors, such as its trials."""
        raise NotImplementedError

    @property
    def observation_examples(self) -> Mapping[str, np.ndarray]:
        """One value of those `observation_variables` whose kind the fitted rows do not show."""
        return {}

    @property
    def observation_is_default_scale(self) -> bool:
        """Whether a threshold for the default quantity also suits an observation."""
        return False

    def own_rows(self, rows: Rows) -> np.ndarray | None:
        """The fitted row that each of these rows shares its nugget with, or −1."""
        return None

    @property
    def own_variables(self) -> tuple[str, ...]:
        """The variables that `own_rows` reads where a target has them."""
        return ()

    def observation_inputs(self, rows: Rows) -> np.ndarray:
        """What the other methods need of each row, as (rows, inputs); NaN where it is lacking."""
        raise NotImplementedError

    @property
    def location_variables(self) -> tuple[str, ...]:
        """The covariates that the quantities leave out, and that an observation or a return level needs."""
        return ()

    def location_inputs(self, rows: Rows) -> np.ndarray:
        """The columns that those covariates make, then the offset, as (rows, inputs)."""
        raise NotImplementedError

    def observation(self, joint: Joint, sources: Sequence[ViewIndex], inputs: np.ndarray) -> Marginals:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, predictors: Any, inputs: np.ndarray, theta: Theta) -> np.ndarray:
        """New observations (rows, draws), for draws of each predictor."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class FamilyOutcome(Outcome):
    """One predictor, seen through a family."""

    formula: Formula
    family: Family

    @property
    def default(self) -> str:  # type: ignore[override]
        return self.family.quantity

    def units(self, find: Find, all_terms: bool) -> Mapping[str, str | None]:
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
        return units | {self.default: response if is_mean else None}

    def transformed_response(self, quantity: str, data: Observations) -> TransformedResponse | None:
        return (
            TransformedResponse.of(self.formula, data)
            if quantity in ("response", "observation") and self.default == "response"
            else None
        )

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {"predictor": Quantity.linked(0), self.default: Quantity.linked(0, self.family.link_function)}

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
        size = rows.numbers(self.family.size_source)
        return np.where(size >= 0, size, np.nan)[:, None]

    def observation(self, joint: Joint, sources: Sequence[ViewIndex], inputs: np.ndarray) -> Marginals:
        return new_observation(self.family, joint.marginal(sources[0]), joint.parts[0].thetas, inputs[:, 0])

    def draw(self, rng: np.random.Generator, predictors: Any, inputs: np.ndarray, theta: Theta) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.family.draw(rng, predictors[0], inputs, theta)


def new_observation(family: Family, predictor: Normals, thetas: Sequence[Theta], size: np.ndarray) -> Any:
    """The distribution of an observation whose predictor is a mixture over ``thetas``."""
    if family.quadratic:
        noise = [np.broadcast_to(family.moments(size, size, theta)[1], size.shape) for theta in thetas]
        return replace(predictor, sds=np.sqrt(predictor.sds**2 + noise))
    scores = np.linspace(-8, 10, 61)
    weights = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    means, variances = np.empty((2, *predictor.means.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for index, (values, theta) in enumerate(zip(predictor.value(scores), thetas)):
            mean, variance = family.moments(values, size[:, None], theta)
            means[index] = mean @ weights
            variances[index] = (variance + (mean - means[index][:, None]) ** 2) @ weights
        mean, sd = predictor.pool(means, variances)

    def cdf(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return average_over(family, family.cdf, predictor[rows], thetas, Responses(values, size[rows]))

    return ByCdf(mean, sd, cdf, family.discrete, family.atom)


def average_over(
    family: Family, function: Any, predictor: Normals, thetas: Sequence[Theta], data: Responses
) -> np.ndarray:
    """The mixture's expectation of ``function(predictor, data, theta)``: a density or a distribution function.

    Either the mixture or the likelihood may be the narrower by far, so the panels follow both.
    """
    own = [tuple(value for name, value in theta.items() if name.startswith("family.")) for theta in thetas]
    total = np.zeros(len(data.value))
    for key in dict.fromkeys(own):
        alike = np.array([each == key for each in own])
        members = np.flatnonzero(alike)
        share, theta = (
            predictor.mix(np.broadcast_to(1.0 * alike[:, None], predictor.means.shape)),
            thetas[members[0]],
        )
        part = predictor.components(members)
        mean, sd = part.moments()
        sd = np.maximum(sd, 1e-9 * (1 + np.abs(mean)))
        with np.errstate(all="ignore"):
            peak, width = family.peak(data, theta)
            breaks = mean[:, None] + sd[:, None] * _BREAKS
            near = np.nan_to_num(peak[:, None] + width[:, None] * _BREAKS)
            # An outlier's density comes from between the two, so its panels may lie well out in the tail.
            near = np.clip(near, (mean - 30 * sd)[:, None], (mean + 30 * sd)[:, None])
            breaks = np.sort(np.hstack([breaks, near]), axis=1)
            half = np.diff(breaks)[..., None] / 2
            nodes = (breaks[:, :-1, None] + half * (1 + _LEGENDRE[0])).reshape(len(mean), -1)
            mass = part.widened(sd).density(nodes.T).T * (half * _LEGENDRE[1]).reshape(nodes.shape)
            values = function(nodes, data[:, None], theta)
        total += share * np.vecdot(values, mass) / mass.sum(axis=1)
    return total
