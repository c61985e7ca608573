"""What every latent component has: a name, variables, and hyperparameters scaled to the data."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...caching import cached_property
from ...errors import InputError
from ..declaration import Declaration
from ..hyperparameters import Hyperparameter, Setting, check_setting, default_sd_prior
from ..variables import Rows

_FEWEST_TO_CLUSTER, _MOST_PLACES = 10, 10_000


@dataclass(frozen=True, eq=False)
class Scales:
    """The data, as default priors see it. ``spread`` is the plausible variation of the predictor."""

    rows: Rows
    spread: float
    #: Each row's weight in averages, such as its trials, so that splitting a row changes no prior.
    weights: np.ndarray | None = None

    @cached_property
    def _places(self) -> np.ndarray:
        assert self.rows.x is not None and self.rows.y is not None
        return self.rows.points[~pd.Index(self.rows.x + 1j * self.rows.y).duplicated()]

    @cached_property
    def diameter(self) -> float:
        """Twice the farthest distinct site's distance from their centre: the same in any orientation."""
        return 2 * math.sqrt(((self._places - self._places.mean(axis=0)) ** 2).sum(axis=1).max())

    @cached_property
    def local_diameter(self) -> float:
        """The `diameter`, shrunk as far as the sites are clustered: about that of a few clusters side by side."""
        from scipy.spatial import KDTree

        places = self._places
        if len(places) < _FEWEST_TO_CLUSTER:
            return self.diameter
        if len(places) > _MOST_PLACES:
            places = places[np.random.default_rng(0).choice(len(places), _MOST_PLACES, replace=False)]
        # The lower quartile of the distances to the nearest site, and its value for sites spread at random.
        gap = float(np.quantile(KDTree(places, balanced_tree=False).query(places, [2])[0], 0.25))
        even = 0.21 * self.diameter / math.sqrt(len(places))
        shrunk = max(self.diameter * (2.5 * gap / even) ** 3, 50 * gap, 1e-6 * self.diameter)
        return min(self.diameter, shrunk)

    def typical_effect(self, by: str | None) -> float:
        """The size of an effect that, times the variable ``by``, is as large as ``spread``."""
        if by is None:
            return self.spread
        return self.spread / (math.sqrt(np.average(self.rows.numbers(by) ** 2, weights=self.weights)) or 1.0)


@dataclass(frozen=True, repr=False)
class Component(Declaration):
    """A zero-mean Gaussian part of the predictor."""

    sd: Setting = field(default=None, kw_only=True)
    by: str | None = field(default=None, kw_only=True)
    name: str = field(default="", kw_only=True)

    def __post_init__(self) -> None:
        check_setting(type(self).__name__, "sd", self.sd)
        self._require_text("name", self.name)
        self._require_text("by", self.by, optional=True)
        if not self.name:
            object.__setattr__(self, "name", self.default_name + (f"_{self.by}" if self.by else ""))

    def _require_text(self, argument: str, value: object, optional: bool = False) -> None:
        if not isinstance(value, str) and not (optional and value is None):
            raise InputError(f"{type(self).__name__}'s {argument} must be a name as text, not {value!r}.")

    @property
    def default_name(self) -> str:
        raise NotImplementedError

    @property
    def proper(self) -> bool:
        """Whether its prior has a normalising constant."""
        return True

    @property
    def spatial(self) -> bool:
        """Whether it needs each row's coordinates."""
        return False

    @property
    def is_markov(self) -> bool:
        """Whether it can only be a sparse precision, which decides what "auto" chooses for fields beside it."""
        return False

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return (self.by,) if self.by else ()

    @property
    def group(self) -> str | None:
        """The variable whose groups are independent and alike, so that a target may leave it out."""
        return None

    def hyperparameters(self, scales: Scales) -> list[Hyperparameter]:
        """Its hyperparameters, with default priors filled in."""
        return [self._sd(scales.typical_effect(self.by))]

    def _sd(self, typical: float) -> Hyperparameter:
        setting = default_sd_prior(typical) if self.sd is None else self.sd
        return Hyperparameter(f"{self.name}.sd", setting, 0.6 * typical)
