"""From components to a solver: each is bound to the rows as terms, which a core and a border then hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..geo.domains import Raster
from ..model.approximations import KNOTS_AND_TAPER, Circulant, FittedSPDE, FittedVecchia
from ..model.components import Besag, Component, Field, Indexed, Nugget, RandomWalk, Spatial
from ..model.hyperparameters import Theta
from ..model.predictor import LinearPredictor
from ..model.variables import Rows
from ..parallel.tasks import require_memory
from .conditional import Solver
from .cores.dense import DenseCore
from .interface import Core
from .memory import goes_iterative
from .placement import place_terms
from .terms.base import MarkovTerm, Term
from .terms.besag import BesagMesh
from .terms.border import Coefficients, NuggetTerm
from .terms.curve import Curve
from .terms.cycle import chain_of
from .terms.field import FieldKernel
from .terms.lattice import LatticeTerm
from .terms.perturbed import PerturbedSpdeMesh
from .terms.within_cells import WithinCells

# The sd of the first field of a Besag walk, in units of the predictor's plausible variation. It is wide, as
# in Hrafnkelsson et al. (2021) it is flat. A field with a range starts from one step, or its range is biased.
_START_SD = 2.0


def build_solver(
    predictors: Sequence[LinearPredictor],
    rows: Rows,
    grid: Raster | None,
    theta: Theta,
    solver: str = "auto",
    seed: int = 0,
) -> Solver:
    """The solver for predictors that share their fitted ``rows``. ``theta`` is any plausible value.

    A model with no lattice is solved directly whatever ``solver`` is. Only the iterative core uses ``seed``.
    """
    terms: list[Term] = []
    features: dict[str, np.ndarray] = {}
    for output, predictor in enumerate(predictors):
        fixed = Coefficients(predictor.fixed_name, predictor.coefficients)
        features[fixed.name] = fixed.features_of(predictor.design.fitted)
        bound = [term for each in predictor.components for term in _bind(each, predictor, rows, grid)]
        features |= {name: term.features(rows) for name, term in {term.name: term for term in bound}.items()}
        for term in (fixed, *bound):
            term.output = output
            terms.append(term)
    compact, kernels, markov, border = place_terms(terms, features, rows.size)
    width = sum(term.size for term in border)
    require_memory(
        64.0 * (len(predictors) * rows.size + width) * width,
        f"{rows.size:,} observations with {width:,} dense columns",
        "Use fewer coefficients or knots, or give an exact field beside a lattice xlgm.PredictiveProcess().",
    )
    core: Core
    if compact:
        from .cores.tapered import TaperedCore

        core = TaperedCore(compact, features, rows.size, len(predictors))
    elif goes_iterative([term for term in markov if isinstance(term, LatticeTerm)], rows.size, solver):
        from .cores.iterative import IterativeCore

        core = IterativeCore(
            markov, features, len(predictors), theta, _reserved(markov, rows, theta), seed=seed
        )
    elif markov:
        from .cores.sparse import SparseCore

        core = SparseCore(markov, features, len(predictors), theta, _reserved(markov, rows, theta))
    else:
        core = DenseCore(kernels, features, rows.size, len(predictors))
    return Solver(core, [*compact, *kernels, *markov], border, features, len(predictors))


def _bind(component: Component, predictor: LinearPredictor, rows: Rows, grid: Raster | None) -> list[Term]:
    grid = grid and grid.contiguous
    if isinstance(component, Nugget):
        fields = (each.name for each in predictor.components if isinstance(each, Field))
        return [NuggetTerm(component, next(fields, None))]
    if isinstance(component, RandomWalk) and component.order == 2:
        return [Curve(component, rows)]
    if isinstance(component, Indexed):
        return [chain_of(component, rows, component.name)]
    assert isinstance(component, Spatial)
    time = None
    if component.over is not None:
        size = np.sqrt(np.mean(rows.numbers(component.by) ** 2)) or 1.0
        start = _START_SD * predictor.spread / size if isinstance(component, Besag) else "step"
        time = chain_of(component.over, rows, component.name, start)
    if isinstance(component, Besag):
        return [LatticeTerm(component, BesagMesh(component, _require_grid(grid, "Besag"), rows), time)]
    assert isinstance(component, Field)
    if isinstance(component.approximation, Circulant):
        if (grid := _require_grid(grid, "Circulant").require_regular("Circulant")).is_geographic:
            raise InputError(
                "Circulant needs a planar grid, and this one is in longitude and latitude. Reproject the "
                "rasters, or leave the approximation at 'auto'."
            )
        return [FieldKernel(component, rows, time, grid)]
    if isinstance(component.approximation, FittedSPDE):
        lattice = LatticeTerm(component, PerturbedSpdeMesh(component, rows, grid), time)
        if not lattice.noisy or (shared := component.approximation.within_cells) == "rows":
            return [lattice]
        lattice.share_within_cells(features := lattice.features(rows), everywhere=shared == "places")
        return [lattice, WithinCells(lattice, features)] if len(lattice.own_places) else [lattice]
    if isinstance(component.approximation, FittedVecchia):
        from .terms.vecchia import VecchiaTerm

        return [VecchiaTerm(FieldKernel(component, rows, time), rows)]
    if isinstance(component.approximation, KNOTS_AND_TAPER):
        from .terms.knots import Residual

        return [Residual(component, rows, time)]
    return [FieldKernel(component, rows, time)]


def _require_grid(grid: Raster | None, purpose: str) -> Raster:
    if grid is None:
        raise InputError(f"{purpose} needs a grid, and the Dataset has none. xlgm.from_sites makes one.")
    return grid


def _reserved(markov: Sequence[MarkovTerm], rows: Rows, theta: Theta) -> Callable[..., Any] | None:
    """A single lattice needs none, as its precision already joins the corners of each cell."""
    from .cores.reserved import MapPairs

    copies = sum(term.mesh.copies for term in markov if isinstance(term, LatticeTerm))
    needed = copies > 1 or any(term.wide_stencils for term in markov)
    return MapPairs(rows[np.zeros(1, int)], theta) if needed else None


def frozen_approximations(solver: Solver) -> dict[str, Any]:
    """By name, the approximations to which terms added what it takes to make the same terms again."""
    return {name: term.plan for name, term in solver.terms.items() if term.plan is not None}


def recipe_of(solver: Solver) -> dict[str, Any]:
    """The keywords, all plain numbers and text, with which `build_solver` makes the same core again."""
    return getattr(solver.core, "recipe", {"solver": "direct"})


def is_iterative(solver: Solver) -> bool:
    return recipe_of(solver)["solver"] == "iterative"
