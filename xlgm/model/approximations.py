"""How a field's covariance may be represented, as the user declares it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral, Real
from typing import Any, ClassVar, cast

import numpy as np

from ..errors import InputError, require_choice
from .declaration import Declaration

PLACEMENTS = ("auto", "grid", "variance")


@dataclass(frozen=True, repr=False)
class Approximation(Declaration):
    """A value of a field's ``approximation=``, other than ``"auto"`` and ``"exact"``."""

    #: Whether it makes the field a sparse precision, which decides what "auto" chooses for other fields.
    is_markov: ClassVar[bool] = False

    def _require_distance(self, name: str, length: Any) -> None:
        if length is not None and not (isinstance(length, Real) and 0 < float(length) < math.inf):
            raise InputError(f"{type(self).__name__}'s {name} must be a positive distance, not {length!r}.")


def _checked_knots(knots: Any) -> int | tuple[tuple[float, float], ...]:
    if isinstance(knots, Integral) and not isinstance(knots, bool) and int(knots) > 0:
        return int(knots)
    try:
        places = np.array(knots, float)
    except (TypeError, ValueError):
        places = np.empty(0)
    if places.ndim != 2 or places.shape[1] != 2 or not places.size or not np.isfinite(places).all():
        raise InputError(f"knots must be a positive count, or rows of finite (x, y), not {knots!r}.")
    return tuple((float(x), float(y)) for x, y in places)


@dataclass(frozen=True, repr=False)
class Circulant(Approximation):
    """The Fourier path of Eidsvik and Rue (2006), on a planar grid.

    Each site moves to its cell's centre. Covariances between cells are exact, and maps use the FFT
    where that is cheaper.
    """


@dataclass(frozen=True, repr=False)
class SPDE(Approximation):
    """A Matérn field as a Markov field on a lattice that xlgm builds (Lindgren, Rue and Lindström 2011).

    Parameters
    ----------
    resolution
        The lattice's spacing, in the units of the range. By default it follows the fitted range and
        the density of the data.
    """

    resolution: float | None = None
    is_markov = True

    def __post_init__(self) -> None:
        self._require_distance("resolution", self.resolution)


@dataclass(frozen=True, repr=False)
class FittedSPDE(Approximation):
    """An SPDE with all that its lattice depends on.

    ``within_cells`` says where the variance within a cell is a latent value of its own: at all fitted
    ``"places"``, or only at the ``"repeats"`` among them, since for one row it can be noise. Stored format 1 has
    ``"rows"``, where it is noise throughout.
    """

    resolution: float
    practical_range: float
    within_cells: str = "rows"
    #: The typical posterior variance between neighbouring nodes, over that within a cell. Maps' sds use it.
    ripple: float = 0.0
    is_markov = True

    def __post_init__(self) -> None:
        self._require_distance("resolution", self.resolution)


@dataclass(frozen=True, repr=False)
class Vecchia(Approximation):
    """The field at each distinct site, conditioned on a few earlier sites alone (Vecchia 1988).

    It takes any field, and suits sites that are clustered, revisited or precisely measured.

    Parameters
    ----------
    neighbours
        How many sites each is conditioned on. More are slower and closer to the exact model.
    """

    neighbours: int = 25
    is_markov = True

    def __post_init__(self) -> None:
        count = self.neighbours
        if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
            raise InputError(f"Vecchia's neighbours must be a whole number of at least 1, not {count!r}.")
        object.__setattr__(self, "neighbours", int(count))


@dataclass(frozen=True, repr=False)
class FittedVecchia(Approximation):
    """A `Vecchia` with the ``theta`` whose distances choose the neighbours, and once chosen, those.

    ``order`` has a fitted row for each site, and ``graph`` each site's neighbours as positions in it.
    """

    neighbours: int
    theta: Mapping[str, float] = field(hash=False)
    order: np.ndarray | None = field(default=None, compare=False)
    graph: np.ndarray | None = field(default=None, compare=False)
    is_markov = True


@dataclass(frozen=True, repr=False)
class KnotsAndTaper(Approximation):
    """`FullScale` and its two halves. A subclass makes arguments of the parts that it has."""

    knots = cast(Any, ())
    taper = cast(Any, 0.0)
    placement = "auto"

    def _check_knots(self) -> None:
        if self.knots is not None:
            object.__setattr__(self, "knots", _checked_knots(self.knots))
        require_choice("placement", self.placement, PLACEMENTS)
        if self.placement != "auto" and isinstance(self.knots, tuple):
            raise InputError(
                f"placement={self.placement!r} places a count of knots, and these are given. Leave it out."
            )


@dataclass(frozen=True, repr=False)
class FullScale(KnotsAndTaper):
    """A predictive process on some knots, plus its residual cut off by a taper (Sang and Huang 2012).

    The covariance is L + (Σ − L) ⊙ E, with L = Γ Σₖ⁻¹ Γ' the part that the knots explain, and E a
    correlation that is zero beyond ``taper``. Variances are exact, and so is all else as either grows.

    Parameters
    ----------
    knots
        A count, or rows of (x, y) in the grid's CRS. By default the count follows that of the sites.
    taper
        A distance, in the units of the range. By default it gives each site some tens of neighbours.
    placement
        For a count: ``"grid"`` spreads the knots evenly over the sites' box, and ``"variance"`` picks sites
        one by one to lower the mean prediction variance most (Finley et al. 2009). ``"auto"`` is a grid
        when the count is given, and by variance when it is not.
    """

    knots: Any = None
    taper: float | None = None
    _: KW_ONLY
    placement: str = "auto"

    def __post_init__(self) -> None:
        self._require_distance("taper", self.taper)
        self._check_knots()


@dataclass(frozen=True, repr=False)
class PredictiveProcess(KnotsAndTaper):
    """`FullScale` without the residual (Banerjee et al. 2008).

    The field loses all variation that its knots do not explain, so its intervals are too narrow unless
    the knots are dense.
    """

    knots: Any = None
    _: KW_ONLY
    placement: str = "auto"

    def __post_init__(self) -> None:
        self._check_knots()


@dataclass(frozen=True, repr=False)
class Tapered(KnotsAndTaper):
    """`FullScale` without knots (Furrer et al. 2006): no correlation beyond ``taper``."""

    taper: float | None = None

    def __post_init__(self) -> None:
        self._require_distance("taper", self.taper)
