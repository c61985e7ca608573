"""How a field's covariance may be represented, as the user declares it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import InputError
from .declaration import Declaration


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


def _checked_knots(knots: Any) -> int | tuple[tuple[float, float], ...]:
    if isinstance(knots, Integral) and int(knots) > 0:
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
