"""Spatial components: the three stationary fields, and the models of neighbours: Besag's and BYM2."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from ...errors import InputError, require_choice
from ..approximations import Approximation
from ..hyperparameters import REAL, Hyperparameter, Setting, Theta, check_setting
from ..neighbours import RegionGraph, as_neighbours
from ..priors import Normal, PCRange, PCRangeMixture, Prior, Uniform
from ..water import Water, declare_water
from .base import Component, Scales
from .effects import AR1, RandomWalk
from .varying import Variation, check_variations, variations_of


@dataclass(frozen=True, repr=False)
class Spatial(Component):
    """A component over space, and with ``over`` also over time."""

    _: KW_ONLY
    over: AR1 | RandomWalk | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        over, kind = self.over, type(self).__name__
        if over is None:
            return
        if not isinstance(over, AR1 | RandomWalk) or over.order != 1:
            raise InputError(
                f"{kind}'s over must be xlgm.AR1(variable) or a first-order xlgm.RandomWalk, not {over!r}."
            )
        if over.sd is not None or over.by or over.replicate or over.name != over.variable:
            raise InputError(f"Under over=, give sd, by and name to {kind} itself; replicate has no meaning.")

    @property
    def spatial(self) -> bool:
        return True

    @property
    def variables(self) -> tuple[str, ...]:
        return (*([self.over.variable] if self.over else []), *super().variables)

    def hyperparameters(self, scales: Scales) -> list[Hyperparameter]:
        typical = scales.typical_effect(self.by)
        if isinstance(self.over, RandomWalk):
            typical *= self.over.typical_step(scales) / 2
        in_time = [self.over.correlation(self.name, scales)] if isinstance(self.over, AR1) else []
        return [self._sd(typical), *in_time]


@dataclass(frozen=True, repr=False)
class Areal(Spatial):
    """A Markov field on areas, which knows their ``neighbours`` and no distances.

    `with_regions` settles those into a `RegionGraph` before a fit.
    """

    _: KW_ONLY
    neighbours: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "neighbours", as_neighbours(self.neighbours))

    @property
    def is_markov(self) -> bool:
        return True

    @property
    def graph(self) -> RegionGraph | None:
        return self.neighbours if isinstance(self.neighbours, RegionGraph) else None


@dataclass(frozen=True, repr=False)
class Besag(Areal):
    """A first-order Markov field on the grid's cells or on regions, with precision Q / sd².

    Q has −1 for each pair of neighbours. On regions the field sums to zero in each connected group of them, and
    an island has an independent effect with that sd.

    Parameters
    ----------
    sd
        A number (fixed), a prior, or nothing for the default prior.
    boundary
        ``"free"``: Q's diagonal counts each cell's neighbours, and the field sums to zero.
        ``"zero"``: the field is zero on the cells around the grid.
    neighbours
        As for `BYM2`, which puts the field on the regions. By default it lies on them, with ``"queen"``, if the
        response does or there is no grid. Otherwise it lies on the cells, and those that share an edge are neighbours.
    by, over, name
        As for `Matern`.
    """

    _: KW_ONLY
    boundary: str = "free"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("boundary", self.boundary, ("free", "zero"))
        if self.boundary == "zero" and self.neighbours is not None:
            raise InputError("Besag's boundary='zero' is for a grid, and regions have no cells around them.")

    @property
    def default_name(self) -> str:
        return "besag"


@dataclass(frozen=True, repr=False)
class BYM2(Areal):
    """An effect for each region: sd · (√share · u + √(1 − share) · v), as in Riebler et al. (2016).

    v is independent and standard normal. u is a Besag field that sums to zero in each connected group of regions,
    and is scaled so that its variances there have the geometric mean 1. On an island u is standard normal
    (Freni-Sterrantino et al. 2018).

    Parameters
    ----------
    sd
        The typical sd of a region's effect: a number (fixed), a prior, or nothing for the default prior.
    share
        The spatial part of the variance, between 0 and 1. Its default prior is uniform.
    neighbours
        ``"queen"`` (a common point), ``"rook"`` (a common edge), a libpysal graph, a square matrix, or a table
        of pairs. Its pairs name regions by any column that identifies them, or by their positions from 0.
    by, over, name
        As for `Matern`. Under ``over``, u sums to zero at each time, so add a component for the common trend.
    """

    _: KW_ONLY
    share: Setting = None
    neighbours: Any = "queen"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_setting("BYM2", "share", self.share, (0.0, 1.0))

    @property
    def default_name(self) -> str:
        return "bym2"

    def hyperparameters(self, scales: Scales) -> list[Hyperparameter]:
        sd, *in_time = super().hyperparameters(scales)
        setting = Uniform(0, 1) if self.share is None else self.share
        return [sd, Hyperparameter(f"{self.name}.share", setting, 0.5, (0.0, 1.0)), *in_time]


@dataclass(frozen=True, repr=False)
class Field(Spatial):
    """A stationary Gaussian field, given by its correlation as a function of distance.

    A subclass gives `correlation`, and an argument named by ``length_name``, which `RangeField` has.
    """

    _: KW_ONLY
    anisotropy: bool | tuple[float, float] = False
    approximation: str | Approximation = "auto"

    #: The name of its distance parameter; and the `practical_range` as a multiple of that parameter.
    length_name: ClassVar[str] = "range"
    reach: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.length_name not in vars(self):
            raise TypeError(
                f"{type(self).__name__} has no argument {self.length_name!r}. Subclass RangeField, or declare one."
            )
        check_setting(type(self).__name__, self.length_name, self.length_setting)
        if not isinstance(self.approximation, Approximation):
            require_choice("approximation", self.approximation, ("auto", "exact"))
        if not isinstance(self.anisotropy, bool):
            known: Any = self.anisotropy
            if np.shape(known) != (2,) or not all(isinstance(v, Real) for v in known) or not known[0] >= 1:
                raise InputError(
                    "anisotropy must be True, False, or a known (ratio ≥ 1, angle in degrees from the x axis), "
                    f"not {known!r}."
                )
            object.__setattr__(self, "anisotropy", (float(known[0]), float(known[1])))

    @property
    def default_name(self) -> str:
        return "field"

    @property
    def is_markov(self) -> bool:
        return isinstance(self.approximation, Approximation) and self.approximation.is_markov

    @property
    def is_matern(self) -> bool:
        """Whether an SPDE can stand for it: not so for a subclass of `Matern` with another correlation."""
        return type(self).correlation in (Matern.correlation, Exponential.correlation)

    @property
    def smoothness(self) -> float | None:
        """Its ν. For a field that is not a Matérn it is optional, and only chooses the shape of a taper."""
        return None

    @property
    def water(self) -> Water | None:
        """Where it lives, if it has a barrier."""
        return (self.barrier or self.within) if isinstance(self, Matern) else None

    @property
    def variations(self) -> tuple[Variation, ...]:
        """How its sd and range follow covariates. A stationary field has none."""
        return ()

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*super().variables, *(part.covariate for part in self.variations)]))

    @property
    def length_setting(self) -> Setting:
        """The distance parameter as the user gave it."""
        return getattr(self, self.length_name)

    def length(self, theta: Theta) -> float:
        return theta[f"{self.name}.{self.length_name}"]

    def practical_range(self, theta: Theta) -> float:
        """The distance at which the correlation has mostly died out."""
        return self.reach * self.length(theta)

    def correlation(self, distance: np.ndarray, length: float) -> np.ndarray:
        """A new array of the shape of ``distance``, which must not be changed. It is 1 at distance 0."""
        raise NotImplementedError

    def stretch(self, theta: Theta) -> np.ndarray | None:
        """The 2 × 2 map of (x, y) offsets after which the field is isotropic, or None."""
        if self.anisotropy is False:
            return None
        along, across = theta[f"{self.name}.anisotropy_cos"], theta[f"{self.name}.anisotropy_sin"]
        half = math.hypot(along, across) / 2
        direction = np.array([[along, across], [across, -along]]) / (2 * half or 1.0)
        return math.cosh(half) * np.eye(2) - math.sinh(half) * direction

    def hyperparameters(self, scales: Scales, band: float = 1.0) -> list[Hyperparameter]:
        """``band`` scales the default range, to set apart several fields of one model."""
        sd, *in_time = super().hyperparameters(scales)
        setting, extent = self.length_setting, band * scales.diameter / self.reach
        if setting is None and extent == 0:
            raise InputError(
                f"All observations lie at one place, so {self.name}.{self.length_name} cannot be estimated. "
                "Check the coordinates, or pass latent=[]."
            )
        prior, guesses = setting, np.array([0.15 * extent or 1.0])
        if setting is None:
            prior = PCRange(0.02 * extent, 0.05)
        if (
            isinstance(prior, Prior)
            and (clustering := scales.diameter / (scales.local_diameter or 1.0)) > 1.01
        ):
            # On clustered sites the range may be that within clusters or between them, so both are tried.
            prior = setting or PCRangeMixture(0.02 * extent / clustering, 0.02 * extent, 0.05)
            guesses = guesses[0] / np.geomspace(1, clustering, 1 + round(math.log(clustering) / math.log(5)))
        assert prior is not None
        name = f"{self.name}.{self.length_name}"
        length = Hyperparameter(name, prior, float(guesses[0]), other_guesses=tuple(guesses[1:].tolist()))
        slopes = [variation.hyperparameter(scales.rows) for variation in self.variations]
        return [sd, length, *slopes, *self._anisotropy(), *in_time]

    def _anisotropy(self) -> list[Hyperparameter]:
        # log(ratio) × (cos, sin) of twice the angle is smooth at isotropy, where an angle is undefined.
        if self.anisotropy is False:
            return []
        settings: list[float | Prior] = [Normal(0, 0.7)] * 2
        if not isinstance(self.anisotropy, bool):
            size, turn = math.log(self.anisotropy[0]), 2 * math.radians(self.anisotropy[1])
            settings = [size * math.cos(turn), size * math.sin(turn)]
        return [
            Hyperparameter(f"{self.name}.anisotropy_{part}", setting, 0.0, REAL)
            for part, setting in zip(("cos", "sin"), settings)
        ]


@dataclass(frozen=True, repr=False)
class RangeField(Field):
    """A field whose distance parameter is called ``range``. A subclass needs only `correlation`."""

    _: KW_ONLY
    range: Setting = None


@dataclass(frozen=True, repr=False)
class Matern(RangeField):
    """A Matérn field: correlation 2^(1−ν) (κd)^ν K_ν(κd) / Γ(ν), with κ = √(8ν) / range.

    Parameters
    ----------
    nu
        The smoothness ν: any positive number.
    sd, range
        Each a number (fixed), a prior, or nothing for the default prior. The correlation at ``range``
        is near 0.14. Distances are in the CRS's units, or in kilometres on longitude and latitude.
    sd_by, range_by
        Covariates in which log sd and log range are linear, which makes the field non-stationary.
    sd_slope, range_slope
        Those slopes, per unit of the covariate: a number, a prior, or nothing for a prior that shrinks them to 0.
    sd_center, range_center
        The covariates' values at which ``sd`` and ``range`` hold; by default their means over the observations.
    by
        A covariate that multiplies the field, which makes it a varying coefficient.
    over
        ``AR1(variable)`` or ``RandomWalk(variable)``, for a field that changes in time.
    anisotropy
        True to estimate a direction of longer correlation, or a known ``(ratio, angle)``.
    barrier, within
        Polygons that correlation must go round, or else stay within: a file, a GeoDataFrame or a shapely
        geometry. They need ν = 1. Maps are NaN inside the barrier.
    approximation
        ``"auto"``, ``"exact"``, or an approximation such as `Vecchia` or `SPDE`.
    name
        The prefix of its hyperparameters; by default ``"field"``.
    """

    nu: float = 1
    _: KW_ONLY
    sd_by: str | None = None
    range_by: str | None = None
    sd_slope: Setting = None
    range_slope: Setting = None
    sd_center: float | None = None
    range_center: float | None = None
    barrier: Any = None
    within: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.nu, Real) or not 0 < float(self.nu) < math.inf:
            raise InputError(f"Matern's nu must be a positive number, not {self.nu!r}.")
        if self.barrier is not None or self.within is not None:
            declare_water(self)
        check_variations(self)

    @property
    def variations(self) -> tuple[Variation, ...]:
        return variations_of(self)

    @property
    def smoothness(self) -> float:
        return float(self.nu)

    def correlation(self, distance: np.ndarray, length: float) -> np.ndarray:
        from ..matern import matern_correlation

        return matern_correlation(distance, float(self.nu), length)


@dataclass(frozen=True, repr=False)
class Exponential(Field):
    """A field with correlation exp(−d / scale). Its other arguments are those of `Matern`."""

    _: KW_ONLY
    scale: Setting = None

    length_name = "scale"
    reach = 2.0

    @property
    def smoothness(self) -> float:
        return 0.5

    def correlation(self, distance: np.ndarray, length: float) -> np.ndarray:
        # The floor keeps subnormal numbers, which are slow, out of the factorisations.
        scaled = np.asarray(distance * (-1 / length))
        return np.exp(np.maximum(scaled, -40.0, out=scaled), out=scaled)


@dataclass(frozen=True, repr=False)
class Spherical(RangeField):
    """A field with correlation 1 − 1.5 h + 0.5 h³ at h = d / range < 1, and none beyond.

    Its other arguments are those of `Matern`.
    """

    reach = 0.7

    def correlation(self, distance: np.ndarray, length: float) -> np.ndarray:
        scaled = np.minimum(distance / length, 1.0)
        return (1 - scaled) ** 2 * (1 + 0.5 * scaled)
