"""A design's criterion, the integrated prediction variance, on a weighted sample of the map's cells."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, warn
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ..arguments import check_count
from ..estimand import Request, ValidRows
from ..fitted import Fitted
from ..joint import ViewIndex
from ..marginals import Linked
from ..targets import TargetLayout, read_target
from .distorted_areas import warn_of_criterion
from .spread import ExceedanceVariance, LinkVariance, positive_sd
from .weights import row_weights

# A larger map is sampled: first by weight, and then by what each cell adds to the criterion.
_MOST_SCREENED = 40_000
_MOST_CELLS = 4_000


class DesignOptions(NamedTuple):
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
    function: LinkVariance | ExceedanceVariance
    rows: Rows
    weights: np.ndarray
    #: The function's present variance in each cell.
    variances: np.ndarray
    #: The derivative of the sum with respect to the predictor's variance in each cell, as (θ points, cells).
    slopes: np.ndarray
    #: What is added to the predictor before the function is applied.
    shift: Callable[[Theta], Any] | None

    @property
    def current(self) -> float:
        return float(self.weights @ self.variances)


def sample_by_size(sizes: np.ndarray, most: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A systematic sample of about ``most`` positions, in proportion to size, and their inclusion probabilities."""
    inclusion = 1.0 * (sizes > 0)
    if inclusion.sum() <= most:
        return np.flatnonzero(inclusion), inclusion[inclusion > 0]
    descending = np.sort(sizes)[::-1]
    scales = (most - np.arange(most)) / np.cumsum(descending[::-1])[::-1][:most]
    inclusion = np.minimum(sizes * scales[np.argmax(scales * descending[:most] <= 1)], 1.0)
    rest = np.flatnonzero((inclusion < 1) & (inclusion > 0))
    ends = np.cumsum(inclusion[rest])
    strata = round(ends[-1]) if len(rest) else 0
    drawn = rest[np.searchsorted(ends[:-1], np.arange(strata) + rng.random(strata))]
    chosen, times = np.unique(np.r_[np.flatnonzero(inclusion == 1), drawn], return_counts=True)
    return chosen, inclusion[chosen] / times


def _weighted_cells(
    fitted: Fitted, layout: TargetLayout, options: DesignOptions
) -> tuple[Rows, ValidRows, np.ndarray]:
    """The map's rows, those that can be predicted, and the weights of those."""
    weights, rows = row_weights(layout, fitted.places, options.weights, options.at), layout.rows()
    valid = layout.valid_rows(rows)
    if not (total := weights[valid.mask].sum()):
        raise InputError("No cell has both a prediction and a weight, so there is no variance to lower.")
    if options.weights is not None and options.within is None and (lost := 1 - total / weights.sum()) > 0.01:
        warn(f"{lost:.1%} of the weight lies on cells with no prediction, and does not count in the design.")
    return rows, valid, weights[valid.mask]


def criterion_of(fitted: Fitted, options: DesignOptions, progress: bool | None) -> Criterion:
    rng = np.random.default_rng(check_count("seed", options.seed, 0))
    plain = options.quantity is None and options.threshold is None and fitted.outcome.default is not None
    layout = read_target(fitted, options.target, Request(planning=True), options.at, options.within)
    layout, name = layout.narrowed("predictor" if plain else options.quantity)
    estimand, quantity, threshold = layout.estimand, layout.estimand.quantities[name], None
    if quantity.link is None:
        raise InputError(f"A design needs a quantity of one predictor, and {name!r} is not. Name another.")
    if options.threshold is not None:
        threshold = float(quantity.link.threshold(np.array(estimand.one_threshold(name, options.threshold))))
    rows, valid, weights = _weighted_cells(fitted, layout, options)
    chosen, inclusion = sample_by_size(weights, _MOST_SCREENED, rng)
    cells, source = np.flatnonzero(valid.mask)[chosen], estimand.sources[quantity.outputs[0]]
    if options.weights is None and layout.places.domain.has_cells:
        warn_of_criterion(layout.places.domain, cells)
    joint = estimand.joint([target[chosen] for target in valid.targets], fitted.predictives(progress))
    mixture, weights = joint.marginal(source, quantity.shift), weights[chosen] / inclusion / weights.sum()
    if threshold is None:
        variances = Linked(mixture, quantity.link).moments()[1] ** 2
    else:
        exceedance = mixture.exceedance([threshold])[0]
        variances = exceedance * (1 - exceedance)
    shares = weights * variances
    if threshold is not None and shares.sum() < 1e-12:
        raise InputError(f"Every cell is surely on one side of {options.threshold}, so no survey would help.")
    if not 0 < shares.sum() < np.inf:
        raise InputError(f"The variance of {name!r} is {shares.sum():g}, which no survey would change.")
    chosen, inclusion = sample_by_size(shares, _MOST_CELLS, rng)
    weights = weights[chosen] / inclusion * shares.sum() / (shares[chosen] / inclusion).sum()
    function = LinkVariance(quantity.link) if threshold is None else ExceedanceVariance(threshold)
    means, sds = mixture.means[:, chosen], mixture.sds[:, chosen]
    slopes = weights * function.slope(means, positive_sd(means, sds**2))
    return Criterion(
        layout, source, function, rows[cells[chosen]], weights, variances[chosen], slopes, quantity.shift
    )
