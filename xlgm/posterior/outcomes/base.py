"""What the rest of the posterior may ask about the meaning of a model's predictors."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...geo.domains import Domain
from ...model.blocks.observations import Observations
from ...model.families import Family, Likelihood
from ...model.hyperparameters import Theta
from ...model.places import Places
from ...model.units import Find
from ...model.variables import Rows
from ...storage.record import Record
from ..joint import Joint, ViewIndex
from ..marginals import Marginals
from ..quantities import Quantity, with_derived
from ..thresholds import TransformedResponse

if TYPE_CHECKING:
    from ..fitted import Fitted, Part
    from ..validation.finding import Finding


OBSERVATION = "observation"


class Observer(NamedTuple):
    """What makes one kind of new observation: an outcome, its predictors' numbers, and its columns of the inputs."""

    outcome: Outcome
    outputs: tuple[int, ...]
    columns: slice


class Outcome:
    """What a model's predictors mean: which quantities they give, and how a new observation follows from them."""

    #: The quantity that thresholds refer to unless one is named.
    default: str | None = None
    #: Whether a nugget is part of what is mapped, and not noise around it.
    keeps_nugget: bool = False
    #: Whether `own_rows` matches any target's rows to the fitted ones, by their places or labels.
    finds_own_rows: bool = False
    #: Whether each fitted row is an element of the data, with a value to predict.
    rows_are_observations: bool = True
    #: Whether each fitted row, and so each planned site, is an estimate from many observations.
    rows_are_estimates: bool = False
    #: Whether the rows' errors may be correlated in space even under a true model.
    errors_may_correlate: bool = False
    #: The Dataset's variables that loading needs, and that ``save(grid=False)`` therefore keeps.
    saved_variables: tuple[str, ...] = ()
    #: The variable that weighs the cells in a region's mean, unless another is named.
    default_weights: str | None = None
    #: The variable of trials or exposure, if the quantity is per unit of one.
    counted_out_of: str | None = None

    def record(self, fitted: Fitted) -> Record:
        """What a saved fit keeps of it, beyond the blocks."""
        raise NotImplementedError

    def units(self, find: Find, crs: Any, all_terms: bool) -> Mapping[str, str | None]:
        """The units of the quantities and of ``"observation"``, where known. ``find`` gives the data's variables."""
        return {}

    def transformed_response(self, quantity: str, data: Observations) -> TransformedResponse | None:
        """The formula's left side, if it transforms a variable and ``quantity`` is on its scale."""
        return None

    @property
    def quantities(self) -> dict[str, Quantity]:
        raise NotImplementedError

    @property
    def main_quantities(self) -> list[str]:
        """Those that a plot shows unless one is named."""
        return [self.default] if self.default else list(self.quantities)

    def owner_of(self, quantity: str | None) -> tuple[str, str] | None:
        """In a joint model, the response that a quantity is of, and what that calls it."""
        return None

    def observers(self, predictors: int) -> dict[str, Observer]:
        """By the name of the new observations, for a model of this many predictors."""
        return {OBSERVATION: Observer(self, tuple(range(predictors)), slice(None))}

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
    def group_variables(self) -> tuple[str, ...]:
        """The variables that `own_rows` reads where a target has them."""
        return ()

    def observation_inputs(self, rows: Rows) -> np.ndarray:
        """What `observation` and `draw` need of each row, as (rows, inputs); NaN where it is lacking."""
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

    def with_derived(self, derived: Any, at_covariates: bool) -> dict[str, Quantity]:
        """`quantities` and the user's own. With ``at_covariates``, return levels read `location_inputs`."""
        return with_derived(self.quantities, derived)

    @property
    def latent_quantities(self) -> list[str]:
        """The quantities that are the predictors themselves at the fitted rows."""
        raise NotImplementedError

    def highest_log_mean(self, data: Observations) -> float:
        """Under a log link, the largest predictor that an observation suggests; otherwise infinite."""
        return np.inf

    def is_per_area(self, quantity: str) -> bool:
        """Whether the quantity is per unit of area in the fit's CRS."""
        return False

    def status_attributes(self, fit: Places, target: Domain, inputs: Collection[str]) -> dict | None:
        """Those of a map's variable ``status``, or None if a map of this target has none."""
        return None

    def status_of(self, rows: Rows) -> np.ndarray:
        """The values of that variable."""
        raise NotImplementedError

    def describe_rows(self, data: Observations) -> dict[str, str]:
        """The fitted rows in words, under a heading."""
        raise NotImplementedError

    def likelihood(self, data: Observations) -> Likelihood | None:
        """See `Fitted.likelihood`."""
        return None

    def why_no_likelihood(self, after_smoothing: str) -> str:
        """The rest of an error that starts with a method's name. After Max-and-Smooth it ends in this advice."""
        raise NotImplementedError

    def compared(self, fitted: Fitted) -> dict[str, Any]:
        """What must agree, by its name in an error, for two fits' densities to be of the same data."""
        raise NotImplementedError

    def has_residual(self, data: Observations) -> np.ndarray:
        """Whether each fitted row has a residual of its own."""
        return np.ones(data.rows.size, bool)

    def observed(self, data: Observations, part: Part, output: int) -> Likelihood:
        """The fitted rows as observations of one of the part's predictors, which can be simulated again."""
        raise NotImplementedError

    def planned_family(self) -> Family:
        """How a planned site would be observed."""
        raise NotImplementedError

    def findings(self, topic: str, data: Observations) -> list[Finding] | None:
        """On a topic of `Posterior.check` that only some models have; None if this one does not."""
        return None

    def raw_estimates(self, data: Observations, parameter: str | None) -> tuple[str, np.ndarray]:
        """A quantity's name, and each fitted row's own estimate of it."""
        raise InputError("Only Max-and-Smooth has raw estimates to show beside the smoothed ones.")
