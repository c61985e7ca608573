"""The integrated prediction variance: which cells stand for the map, and what each one's variance costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...errors import InputError, warn
from ...model.variables import Rows
from ..draws import check_count
from ..fitted import Fitted
from ..joint import Source
from ..quantities import Quantity
from ..query import Wanted, warn_of_unknown
from ..targets import Layout, lay_out
from .scope import check_threshold, narrowed, row_weights

# A larger map is sampled: first by weight, and then by what each cell adds to the criterion.
_MOST_SCREENED = 40_000
_MOST_CELLS = 4_000
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_ORDERS = np.arange(1, 25)
_PROJECTION = (
    special.eval_hermitenorm(_ORDERS, _NODES[:, None])
    * (_NODE_WEIGHTS / _NODE_WEIGHTS.sum())[:, None]
    / np.sqrt(special.factorial(_ORDERS))
)


class Aim(NamedTuple):
    """The arguments that `design` and `propose_sites` share."""

    weights: Any
    quantity: str | None
    threshold: float | None
    target: Any
    at: Mapping[str, Any] | None
    within: Any
    seed: int


@dataclass(frozen=True, eq=False)
class Criterion:
    """Cells with their weights, and the present mean and sd of the predictor there."""

    layout: Layout
    quantity: Quantity
    #: On the predictor's scale.
    threshold: float | None
    rows: Rows
    weights: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    @property
    def source(self) -> Source:
        return self.layout.query.sources[self.quantity.outputs[0]]

    def _scores(self) -> np.ndarray:
        assert self.threshold is not None
        return np.clip((self.mean - self.threshold) / self.sd, -30, 30)

    def _hermite_terms(self) -> np.ndarray:
        """The quantity's variance, split among the Hermite polynomials of the predictor's normal score."""
        assert self.quantity.link is not None
        return (self.quantity.link.inverse(self.mean[:, None] + self.sd[:, None] * _NODES) @ _PROJECTION) ** 2

    def left(self, explained: np.ndarray) -> np.ndarray:
        """Each cell's expected variance once new data explain this share (..., cells) of the predictor's.

        It is exact for the predictor. Otherwise it takes the predictor and its future mean to be jointly normal.
        """
        share = np.clip(explained, 0, 1)
        if self.threshold is not None:
            return 2 * special.owens_t(self._scores(), np.sqrt((1 - share) / (1 + share)))
        return np.vecdot(self._hermite_terms(), 1 - share[..., None] ** _ORDERS)

    def now(self) -> np.ndarray:
        return self.left(np.zeros(len(self.weights)))

    def slopes(self) -> np.ndarray:
        """How much the criterion falls, at first, for each unit of the predictor's variance in each cell."""
        if self.threshold is not None:
            return self.weights * np.exp(-(self._scores() ** 2)) / (2 * np.pi * self.sd**2)
        return self.weights * self._hermite_terms()[:, 0] / self.sd**2


def thinned(sizes: np.ndarray, most: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About ``most`` positions, in proportion to size and evenly along them, with the chance that each had."""
    chance = 1.0 * (sizes > 0)
    if chance.sum() <= most:
        return np.flatnonzero(chance), chance[chance > 0]
    descending = np.sort(sizes)[::-1]
    scales = (most - np.arange(most)) / np.cumsum(descending[::-1])[::-1][:most]
    chance = np.minimum(sizes * scales[np.argmax(scales * descending[:most] <= 1)], 1.0)
    rest = np.flatnonzero((chance < 1) & (chance > 0))
    ends = np.cumsum(chance[rest])
    strata = round(ends[-1]) if len(rest) else 0
    drawn = rest[np.searchsorted(ends[:-1], np.arange(strata) + rng.random(strata))]
    chosen, times = np.unique(np.r_[np.flatnonzero(chance == 1), drawn], return_counts=True)
    return chosen, chance[chosen] / times


def criterion_of(fitted: Fitted, aim: Aim, progress: bool | None) -> Criterion:
    rng = np.random.default_rng(check_count("seed", aim.seed, 0))
    plain = aim.quantity is None and aim.threshold is None and fitted.outcome.default is not None
    layout = lay_out(fitted, aim.target, Wanted(), aim.at, aim.within)
    layout, name = narrowed(layout, "predictor" if plain else aim.quantity)
    query, quantity, threshold = layout.query, layout.query.quantities[name], None
    if quantity.link is None:
        raise InputError(f"A design needs a quantity of one predictor, and {name!r} is not. Name another.")
    if aim.threshold is not None:
        threshold = float(quantity.link.threshold(np.array(check_threshold(aim.threshold, name, query))))
    weights, rows = row_weights(layout, fitted.observations.places, aim.weights, aim.at), layout.rows()
    placed = query.place(rows)
    warn_of_unknown([placed.unknown])
    if not (total := weights[placed.valid].sum()):
        raise InputError("No cell has both a prediction and a weight, so there is no variance to lower.")
    if aim.weights is not None and aim.within is None and (lost := 1 - total / weights.sum()) > 0.01:
        warn(f"{lost:.1%} of the weight lies on cells with no prediction, and does not count in the design.")
    chosen, chance = thinned(weights[placed.valid], _MOST_SCREENED, rng)
    cells, source = np.flatnonzero(placed.valid)[chosen], query.sources[quantity.outputs[0]]
    joint = query.joint(
        [each[chosen] for each in placed.targets], [p.predictives(progress) for p in fitted.parts]
    )
    mean, sd = joint.marginal(source).moments()
    sd = np.maximum(sd, 1e-12 * (1 + np.abs(mean)))
    whole = Criterion(layout, quantity, threshold, rows[cells], weights[cells] / chance / total, mean, sd)
    shares = whole.weights * whole.now()
    if not shares.sum() > 1e-12 * (threshold is not None):
        raise InputError(
            f"Every cell is already surely on one side of {aim.threshold}, so no survey would help."
        )
    chosen, chance = thinned(shares, _MOST_CELLS, rng)
    weights = whole.weights[chosen] / chance
    weights *= shares.sum() / (shares[chosen] / chance).sum()
    return replace(whole, rows=whole.rows[chosen], weights=weights, mean=mean[chosen], sd=sd[chosen])
