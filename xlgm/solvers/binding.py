"""From a declared component to its terms on the fitted rows.

A new component registers a function with `bind`, and a new approximation of fields with `bind_field`.
"""

from __future__ import annotations

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..geo.domains import Raster
from ..model.approximations import Circulant, FittedSPDE, FittedVecchia, KnotsAndTaper
from ..model.components import AR1, BYM2, IID, Besag, Component, Field, Nugget, RandomWalk, Spatial, Spline
from ..model.predictor import LinearPredictor
from ..model.variables import Rows
from .terms.base import Term
from .terms.besag import BesagMesh
from .terms.border import NuggetTerm
from .terms.chain import ChainTerm
from .terms.curve import SecondOrderWalk
from .terms.cycle import chain_of
from .terms.field import FieldKernel
from .terms.lattice import LatticeTerm
from .terms.spde import SpdeMesh
from .terms.spline import SplineTerm
from .terms.varying import kernel_of
from .terms.within_cells import WithinCells

# The sd of the first field of a Besag walk, in units of the predictor's plausible variation. It is wide because
# Hrafnkelsson et al. (2021) give it a flat prior. A `Field` starts with one step's sd, or its range is biased.
_START_SD = 2.0


class BindingContext(NamedTuple):
    """The predictor that a component belongs to, the fitted rows, and the Dataset's cells if it has any."""

    predictor: LinearPredictor
    rows: Rows
    grid: Raster | None
    #: Where the rows are the cells of polygons: which of them are observed on their own, as a site is.
    alone: np.ndarray | None = None

    def require_grid(self, purpose: str) -> Raster:
        if self.grid is None:
            raise InputError(f"{purpose} needs a grid, and the Dataset has none. xlgm.from_sites makes one.")
        return self.grid

    def time_process(self, component: Spatial, start: float | str = "step") -> ChainTerm | None:
        """The term of the component's ``over=``."""
        return chain_of(component.over, self.rows, component.name, start) if component.over else None


@singledispatch
def bind(component: Component, context: BindingContext) -> list[Term]:
    """The component's terms. They all have its name, and the same features."""
    raise TypeError(f"{type(component).__name__} has no term. Register one with xlgm.solvers.binding.bind.")


@bind.register(Nugget)
def _nugget(component: Nugget, context: BindingContext) -> list[Term]:
    fields = (other.name for other in context.predictor.components if isinstance(other, Field))
    return [NuggetTerm(component, next(fields, None))]


@bind.register(IID)
@bind.register(AR1)
@bind.register(RandomWalk)
def _effect(component: IID | AR1 | RandomWalk, context: BindingContext) -> list[Term]:
    if component.order == 2:
        return [SecondOrderWalk(component, context.rows)]
    return [chain_of(component, context.rows, component.name)]


@bind.register(Spline)
def _spline(component: Spline, context: BindingContext) -> list[Term]:
    return [SplineTerm(component)]


@bind.register(Besag)
@bind.register(BYM2)
def _areal(component: Besag | BYM2, context: BindingContext) -> list[Term]:
    typical_weight = np.sqrt(np.mean(context.rows.numbers(component.by) ** 2)) or 1.0
    time = context.time_process(component, _START_SD * context.predictor.spread / typical_weight)
    if isinstance(component, BYM2) or component.neighbours is not None:
        from .terms.regions import RegionMesh

        return [LatticeTerm(component, RegionMesh(component, context.rows), time)]
    return [LatticeTerm(component, BesagMesh(component, context.require_grid("Besag"), context.rows), time)]


@bind.register(Field)
def _field(field: Field, context: BindingContext) -> list[Term]:
    return bind_field(field.approximation, field, context)


@singledispatch
def bind_field(approximation: Any, field: Field, context: BindingContext) -> list[Term]:
    """The terms of a field under its approximation."""
    raise TypeError(f"{approximation!r} has no term. Register one with xlgm.solvers.binding.bind_field.")


@bind_field.register(str)
def _exact(approximation: str, field: Field, context: BindingContext) -> list[Term]:
    return [kernel_of(field, context.rows, context.time_process(field))]


@bind_field.register(Circulant)
def _circulant(approximation: Circulant, field: Field, context: BindingContext) -> list[Term]:
    grid = context.require_grid("Circulant").require_regular("Circulant")
    if grid.is_geographic:
        raise InputError(
            "Circulant needs a planar grid, and this one is in longitude and latitude. Reproject the "
            "rasters, or leave the approximation at 'auto'."
        )
    return [FieldKernel(field, context.rows, context.time_process(field), grid)]


@bind_field.register(FittedSPDE)
def _spde(approximation: FittedSPDE, field: Field, context: BindingContext) -> list[Term]:
    mesh = SpdeMesh
    if field.water:
        from .terms.barrier import BarrierMesh

        mesh = BarrierMesh
    lattice = LatticeTerm(field, mesh(field, context.rows, context.grid), context.time_process(field))
    if not lattice.noisy or approximation.within_cells == "rows":
        return [lattice]
    features = lattice.features(context.rows)
    # The variance within the lattice's cells averages out over a polygon, so there it stays noise.
    features = features if context.alone is None else features[context.alone]
    lattice.share_within_cells(features, everywhere=approximation.within_cells == "places")
    lattice.noisy |= context.alone is not None
    return [lattice, WithinCells(lattice, features)] if len(lattice.latent_places) else [lattice]


@bind_field.register(FittedVecchia)
def _vecchia(approximation: FittedVecchia, field: Field, context: BindingContext) -> list[Term]:
    from .terms.vecchia import VecchiaTerm

    return [VecchiaTerm(kernel_of(field, context.rows, context.time_process(field)), context.rows)]


@bind_field.register(KnotsAndTaper)
def _full_scale(approximation: KnotsAndTaper, field: Field, context: BindingContext) -> list[Term]:
    from .terms.knots import TaperedResidual

    return [TaperedResidual(field, approximation, context.rows, context.time_process(field))]
