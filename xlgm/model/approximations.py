"""How a field's covariance may be represented, as the user declares it."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import InputError, require_choice
from .declaration import Declaration

PLACEMENTS = ("auto", "grid", "variance")


@dataclass(frozen=True, repr=False)
class Approximation(Declaration):
    """A value of a field's ``approximation=``, other than ``"auto"`` and ``"exact"``."""

    def __post_init__(self) -> None:
        for name in ("resolution", "taper"):
            length = getattr(self, name, None)
            if length is not None and not (isinstance(length, Real) and 0 < float(length) < math.inf):
                raise InputError(
                    f"{type(self).__name__}'s {name} must be a positive distance, not {length!r}."
                )
        if (knots := getattr(self, "knots", None)) is not None:
            object.__setattr__(self, "knots", _checked_knots(knots))
        require_choice("placement", placement := getattr(self, "placement", "auto"), PLACEMENTS)
        if placement != "auto" and isinstance(getattr(self, "knots", None), tuple):
            raise InputError(
                f"placement={placement!r} places a count of knots, and these are given. Leave it out."
            )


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


@dataclass(frozen=True, repr=False)
class FittedSPDE(Approximation):
    """An SPDE with all that its lattice depends on."""

    resolution: float
    practical_range: float


@dataclass(frozen=True, repr=False)
class FullScale(Approximation):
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


@dataclass(frozen=True, repr=False)
class PredictiveProcess(Approximation):
    """`FullScale` without the residual (Banerjee et al. 2008).

    The field loses all variation that its knots do not explain, so its intervals are too narrow unless
    the knots are dense.
    """

    knots: Any = None
    _: KW_ONLY
    placement: str = "auto"


@dataclass(frozen=True, repr=False)
class Tapered(Approximation):
    """`FullScale` without knots (Furrer et al. 2006): no correlation beyond ``taper``."""

    taper: float | None = None


#: The approximations that knots and a taper make up.
KNOTS_AND_TAPER = FullScale, PredictiveProcess, Tapered
