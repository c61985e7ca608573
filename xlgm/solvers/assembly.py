"""From components to a solver: which form each term takes, and which core holds them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..geo.grid import Grid
from ..linalg.dense import distinct_rows
from ..model.approximations import KNOTS_AND_TAPER, Circulant, FittedSPDE
from ..model.components import Besag, Component, Field, Indexed, Nugget, RandomWalk, Spatial
from ..model.hyperparameters import Theta
from ..model.predictor import LinearPredictor
from ..model.variables import Rows
from ..parallel import require_memory
from .conditional import Solver
from .dense import DenseCore
from .interface import Core, Features
from .memory import goes_iterative
from .terms.base import BorderTerm, KernelTerm, MarkovTerm, Term
from .terms.besag import BesagMesh
from .terms.border import Coefficients, KernelBorder, MarkovBorder, NuggetTerm
from .terms.chain import Chain
from .terms.curve import Curve
from .terms.field import FieldKernel
from .terms.lattice import LatticeTerm
from .terms.perturbed import PerturbedSpdeMesh

# The sd of the first field of a Besag walk, in units of the predictor's plausible variation. It is wide, as
# in Hrafnkelsson et al. (2021) it is flat. A field with a range starts from one step, or its range is biased.
_START_SD = 2.0
MOST_DENSE_SITES = 2_500


def build_solver(
    predictors: Sequence[LinearPredictor],
    rows: Rows,
    grid: Grid | None,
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
        bound = [_bind(component, predictor, rows, grid) for component in predictor.components]
        features |= {term.name: term.features(rows) for term in bound}
        for term in (fixed, *bound):
            term.output = output
            terms.append(term)
    compact, terms = _split_full_scale(terms, features)
    kernels, markov, border = _arrange(terms, features, rows.size)
    width = sum(term.size for term in border)
    require_memory(
        64.0 * (len(predictors) * rows.size + width) * width,
        f"{rows.size:,} observations with {width:,} dense columns",
        "Use fewer coefficients or knots, or give an exact field beside a lattice xlgm.PredictiveProcess().",
    )
    core: Core
    if compact:
        from .tapered import TaperedCore

        core = TaperedCore(compact, features, rows.size, len(predictors))
    elif goes_iterative([term for term in markov if isinstance(term, LatticeTerm)], rows.size, solver):
        from .iterative import IterativeCore

        core = IterativeCore(markov, features, len(predictors), theta, _reserved(markov, rows), seed=seed)
    elif markov:
        from .sparse import SparseCore

        core = SparseCore(markov, features, len(predictors), theta, _reserved(markov, rows))
    else:
        core = DenseCore(kernels, features, rows.size, len(predictors))
    return Solver(core, [*compact, *kernels, *markov], border, features, len(predictors))


def _bind(component: Component, predictor: LinearPredictor, rows: Rows, grid: Grid | None) -> Term:
    if isinstance(component, Nugget):
        fields = (each.name for each in predictor.components if isinstance(each, Field))
        return NuggetTerm(component, next(fields, None))
    if isinstance(component, RandomWalk) and component.order == 2:
        return Curve(component, rows)
    if isinstance(component, Indexed):
        return Chain(component, rows, component.name)
    assert isinstance(component, Spatial)
    time = None
    if component.over is not None:
        size = np.sqrt(np.mean(rows.numbers(component.by) ** 2)) or 1.0
        start = _START_SD * predictor.spread / size if isinstance(component, Besag) else "step"
        time = Chain(component.over, rows, component.name, start)
    if isinstance(component, Besag):
        return LatticeTerm(component, BesagMesh(component, _require_grid(grid, "Besag"), rows), time)
    assert isinstance(component, Field)
    if isinstance(component.approximation, Circulant):
        if (grid := _require_grid(grid, "Circulant")).is_geographic:
            raise InputError(
                "Circulant needs a planar grid, and this one is in longitude and latitude. Reproject the "
                "rasters, or leave the approximation at 'auto'."
            )
        return FieldKernel(component, rows, time, grid)
    if isinstance(component.approximation, FittedSPDE):
        return LatticeTerm(component, PerturbedSpdeMesh(component, rows, grid), time)
    if isinstance(component.approximation, KNOTS_AND_TAPER):
        from .terms.knots import Residual

        return Residual(component, rows, time)
    return FieldKernel(component, rows, time)


def _require_grid(grid: Grid | None, purpose: str) -> Grid:
    if grid is None:
        raise InputError(f"{purpose} needs a grid, and the Dataset has none. xlgm.from_sites makes one.")
    grid.require_regular(purpose)
    return grid


def is_narrow(term: Chain | Curve, rows: int, beside_field: bool, beside_lattice: bool) -> bool:
    """Whether a Markov term is cheapest as dense columns."""
    if beside_lattice:
        # A map leaves grouped effects out, so the sparse pattern already has the pairs that it needs.
        return not term.grouped and term.size <= 150 and rows * term.size <= 2e7
    return term.size <= 400 and rows * term.size <= 2e7 if beside_field else rows * term.size**2 <= 3e7


def _split_full_scale(terms: list[Term], features: Features) -> tuple[list[Any], list[Term]]:
    """The terms of a tapered core, if any, and the others. Beside that core, all else is border."""
    fields: list[Any] = [term for term in terms if hasattr(term, "taper")]
    if not fields:
        return [], terms
    from .terms.knots import Grouped, Knots

    compact = [term for term in fields if term.taper]
    others = [term for term in terms if term not in fields]
    others += [Knots(term, features[term.name]) for term in fields if len(term.knots)]
    if not compact:
        return [], others
    border: list[Term] = []
    for term in others:
        own = features[term.name]
        if isinstance(term, BorderTerm):
            border.append(term)
        elif isinstance(term, FieldKernel):
            if (count := len(distinct_rows(own[:, :-1])[0])) > MOST_DENSE_SITES:
                raise InputError(
                    f"{term.name!r} is exact on {count:,} sites, beside the tapered {compact[0].name!r}. "
                    "Give it xlgm.FullScale() too."
                )
            border.append(KernelBorder(term, own))
        elif isinstance(term, Chain) and term.stationary and _has_small_groups(term, own):
            compact.append(Grouped(term))
        elif isinstance(term, Chain | Curve) and term.size <= MOST_DENSE_SITES:
            border.append(MarkovBorder(term))
        else:
            raise InputError(
                f"The tapered {compact[0].name!r} cannot stand beside {term.name!r}, which is a lattice or has "
                f"over {MOST_DENSE_SITES:,} values. Give every field xlgm.FullScale(), or this one "
                "xlgm.PredictiveProcess() or xlgm.SPDE()."
            )
    return compact, border


def _has_small_groups(term: Chain, features: np.ndarray) -> bool:
    """Whether the pairs within groups cost less than a dense column for each value."""
    sizes = np.bincount(features[:, 0].astype(int)).astype(float)
    return term.grouped and term.size > 50 and sizes @ sizes < len(features) * term.size


def _arrange(
    terms: Sequence[Term], features: Features, rows: int
) -> tuple[list[KernelTerm], list[MarkovTerm], list[BorderTerm]]:
    """The terms of a dense core, those of a sparse one (one list is empty), and the border."""
    border = [term for term in terms if isinstance(term, BorderTerm)]
    fields: list[KernelTerm] = [term for term in terms if isinstance(term, FieldKernel)]
    lattices: list[MarkovTerm] = [term for term in terms if isinstance(term, LatticeTerm)]
    effects = [term for term in terms if isinstance(term, Chain | Curve)]

    def sites(kernels: Sequence[Term]) -> int:
        return len(distinct_rows(np.hstack([features[term.name] for term in kernels]))[0])

    kernels, wide = list(fields), []
    for term in effects:
        narrow = is_narrow(term, rows, bool(fields), bool(lattices))
        if fields and not lattices and isinstance(term, Chain) and term.stationary:
            most = sites(kernels) + term.size / 2 if narrow else MOST_DENSE_SITES
            if sites([*kernels, term]) <= max(most, sites(kernels)):
                kernels.append(term)
                continue
        if narrow:
            border.append(MarkovBorder(term))
        else:
            wide.append(term)
    if not lattices and not wide:
        return kernels, [], border
    border += [KernelBorder(term, features[term.name]) for term in fields]
    return [], [*lattices, *wide, *(term for term in kernels if isinstance(term, Chain))], border


def _reserved(markov: Sequence[MarkovTerm], rows: Rows) -> list[Features]:
    """Rows that pair the lattices' nodes as maps will: each lattice's cells, at each fitted time."""
    lattices = [term for term in markov if isinstance(term, LatticeTerm)]
    if sum(term.mesh.copies for term in lattices) < 2:
        return []
    x, y = np.hstack([term.mesh.cover(len(lattices) > 1) for term in lattices])
    steps = max(term.time.size if term.time else 1 for term in lattices)
    cells, reserved = Rows(len(x), {}, x, y, rows.crs), {}
    for term in lattices:
        places = np.tile(np.nan_to_num(term.mesh.locate(cells)), (steps, 1))
        times = (
            np.repeat(np.resize(term.time.knots, steps), len(x))[:, None] * [0, 1]
            if term.time
            else places[:, :0]
        )
        reserved[term.name] = np.column_stack([places, times, np.ones(len(places))])
    return [reserved]


def recipe_of(solver: Solver) -> dict[str, Any]:
    """The keywords, all plain numbers and text, with which `build_solver` makes the same core again."""
    return getattr(solver.core, "recipe", {"solver": "direct"})


def is_iterative(solver: Solver) -> bool:
    return recipe_of(solver)["solver"] == "iterative"
