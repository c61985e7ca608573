"""Where values live: on a grid's cells, at sites, in regions, or nowhere in particular."""

from __future__ import annotations

from ..labels import Labelled
from .base import DOMAIN_CLASSES, Domain, Unlocated
from .curvilinear import Curvilinear
from .grid import Grid
from .raster import Raster, find_raster
from .regions import Regions
from .sites import Sites

__all__ = [
    "Curvilinear",
    "Domain",
    "Grid",
    "Raster",
    "Regions",
    "Sites",
    "Unlocated",
    "find_domains",
    "find_raster",
]


def find_domains(obj: Labelled) -> tuple[Domain, ...]:
    """A Dataset's domains, with its one raster last. Of two on the same dimensions, the later class is taken."""
    raster, others = find_raster(obj), {}
    for kind in DOMAIN_CLASSES:
        if not kind.has_cells and (domain := kind.find(obj)) is not None and domain.dims not in others:
            others[domain.dims] = domain
    return (*others.values(), *([] if raster is None else [raster]))
