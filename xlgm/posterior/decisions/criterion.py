"""The integrated prediction variance: which cells stand for the map, and what each one's variance costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, warn
from ...model.variables import Rows
from ..draws import check_count
from ..fitted import Fitted
from ..joint import ViewIndex
from ..marginals import Linked
from ..query import Wanted, warn_of_unknown
from ..targets import TargetLayout, lay_out
from .distorted_areas import warn_of_criterion
from .scope import check_threshold, narrowed, row_weights
from .spread import OfExceeding, OfLink, positive_sd

# A larger map is sampled: first by weight, and then by what each cell adds to the criterion.
_MOST_SCREENED = 40_000
_MOST_CELLS = 4_000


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
    """The weighted sum, over some cells, of the variance of a function of one predictor."""

    layout: TargetLayout
    source: ViewIndex
    function: OfLink | OfExceeding
    rows: Rows
    weights: np.ndarray
    #: The function's present variance in each cell.
    variances: np.ndarray
    #: How much the sum falls at first for a unit of the predictor's variance, as (θ points, cells).
    slopes: np.ndarray

    @property
    def now(self) -> float:
        return float(self.weights @ self.variances)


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
    layout = lay_out(fitted, aim.target, Wanted(planning=True), aim.at, aim.within)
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
    if aim.weights is None and layout.places.domain.has_cells:
        warn_of_criterion(layout.places.domain, cells)
    joint = query.joint(
        [each[chosen] for each in placed.targets], [p.predictives(progress) for p in fitted.parts]
    )
    mixture, weights = joint.marginal(source), weights[cells] / chance / total
    if threshold is None:
        variances = Linked(mixture, quantity.link).moments()[1] ** 2
    else:
        exceedance = mixture.exceedance([threshold])[0]
        variances = exceedance * (1 - exceedance)
    shares = weights * variances
    if threshold is not None and shares.sum() < 1e-12:
        raise InputError(f"Every cell is surely on one side of {aim.threshold}, so no survey would help.")
    if not 0 < shares.sum() < np.inf:
        raise InputError(f"The variance of {name!r} is {shares.sum():g}, which no survey would change.")
    chosen, chance = thinned(shares, _MOST_CELLS, rng)
    weights = weights[chosen] / chance * shares.sum() / (shares[chosen] / chance).sum()
    function = OfLink(quantity.link) if threshold is None else OfExceeding(threshold)
    means, sds = mixture.means[:, chosen], mixture.sds[:, chosen]
    slopes = weights * function.slope(means, positive_sd(means, sds**2))
    return Criterion(layout, source, function, rows[cells[chosen]], weights, variances[chosen], slopes)
