"""The outcome of the family `Delta`: presence, the positive amounts, and their product."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ...errors import InputError
from ...model.blocks.observations import Observations
from ...model.families import Family, Likelihood
from ...model.hyperparameters import Theta
from ...model.units import Find
from ..joint import Joint, ViewIndex
from ..marginals import ByCdf, Marginals, Normals
from ..quantities import Quantity
from .new_observation import LogNormals, new_observation
from .response import ResponseOutcome


def _mean_count(family: Family, size: float, predictor: np.ndarray, theta: Theta) -> np.ndarray:
    return family.moments(predictor, np.asarray(size), theta)[0] / size


def with_zeros(presence: np.ndarray, amounts: ByCdf | LogNormals) -> ByCdf:
    """An observation that is one of the ``amounts`` with the probability ``presence``, and else zero."""
    mean, sd = amounts.moments()

    def cdf(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        positive = np.zeros(len(rows))
        if (above := values > 0).any() and isinstance(amounts, ByCdf):
            positive[above] = amounts.cdf_at(values[above], rows[above])
        elif isinstance(amounts, LogNormals):
            positive[above] = amounts.predictor[rows[above]].cdf(np.log(values[above]))
        return (values >= 0) * (1 - presence[rows] * (1 - positive))

    with np.errstate(over="ignore", invalid="ignore"):
        spread = np.sqrt(presence * (sd**2 + (1 - presence) * mean**2))
    return ByCdf(presence * mean, spread, cdf, amounts.discrete, None if amounts.discrete else 0.0)


@dataclass(frozen=True, eq=False)
class DeltaOutcome(ResponseOutcome):
    """Its first predictor is that of ``presence``, and its second that of the ``positive`` amounts."""

    presence: ResponseOutcome
    positive: ResponseOutcome
    #: The median exposure. A count that is cut at zero is not in proportion to its exposure, so maps need one.
    typical_size: float

    @property
    def default(self) -> str:  # type: ignore[override]
        return "response"

    @property
    def latent_quantities(self) -> list[str]:
        return ["presence_predictor", "positive_predictor"]

    @property
    def quantities(self) -> dict[str, Quantity]:
        family, presence = self.positive.family, self.presence.quantities[self.presence.default]
        positive = self.positive.quantities[self.positive.default].renumbered([1])
        if family.discrete:
            positive = Quantity((1,), partial(_mean_count, family, self.typical_size), uses_theta=True)
        predictors = dict(zip(self.latent_quantities, map(Quantity.linked, range(2))))
        return predictors | {
            "presence": presence,
            "positive": positive,
            "response": Quantity.product(presence, positive),
        }

    def units(self, find: Find, crs: Any, all_terms: bool) -> Mapping[str, str | None]:
        units = self.positive.units(find, crs, all_terms)
        of_amounts = units.get(self.positive.default)
        return {"observation": units.get("observation"), "positive": of_amounts, "response": of_amounts}

    def highest_log_mean(self, data: Observations) -> float:
        assert data.responses is not None
        return self.positive.highest_log_mean(data.subset(data.responses.value > 0))

    @property
    def observation_is_default_scale(self) -> bool:
        return self.family.size_source == 1

    def likelihood(self, data: Observations) -> Likelihood | None:
        return None

    def why_no_likelihood(self, after_smoothing: str) -> str:
        return "needs one linear predictor, and Delta has two. Fit presence and the positive amounts apart to use it."

    def planned_family(self) -> Family:
        raise InputError(f"A design {self.why_no_likelihood('')}")

    def given_presence(self, joint: Joint, sources: Sequence[ViewIndex]) -> tuple[np.ndarray, Normals]:
        """The probability of a positive amount, and the posterior of the amount's predictor if there is one."""
        logit, amount = map(joint.marginal, sources)
        presence, sd = logit.moments_of(special.expit, smooth=True)
        if sources[0].part == sources[1].part:
            # Through a shared component, presence raises the amount's mean (by Stein's lemma).
            covariances = joint.parts[sources[0].part].covariances[:, sources[0].view, sources[1].view]
            amount = replace(
                amount, means=amount.means + covariances * (1 - presence - sd**2 / presence.clip(1e-300))
            )
        return presence, amount

    def observation(self, joint: Joint, sources: Sequence[ViewIndex], inputs: np.ndarray) -> Marginals:
        (presence, amount), thetas = self.given_presence(joint, sources), joint.parts[sources[1].part].thetas
        return with_zeros(presence, new_observation(self.positive.family, amount, thetas, inputs[:, 0]))

    def draw(self, rng: np.random.Generator, predictors: Any, inputs: np.ndarray, theta: Theta) -> np.ndarray:
        amounts = self.positive.draw(rng, predictors[1:], inputs, theta)
        return np.where(rng.random(amounts.shape) < special.expit(predictors[0]), amounts, 0.0)
