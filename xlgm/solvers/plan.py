"""Which core solves a model, and why.

`place_terms` splits the terms between the core and the border by the forms that they declare. A core holds
terms of one form, so the others become border columns. `choose_core` then picks the core for that form:

=========== ====================================================================================
TAPERED     The tapered core.
PRECISION   The sparse core; for lattices the iterative one, if asked for or if no factor fits in memory.
COVARIANCE  The dense core, which also serves a model whose terms are all on the border.
=========== ====================================================================================

Any other core is added by `register_core`, and is used only where ``solver=`` names it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, require_choice
from ..linalg.dense import distinct_rows
from ..parallel import memory_limit, require_memory
from .cores.dense import DenseCore
from .interface import Core, Features, Form
from .terms.base import BorderTerm, MarkovTerm, Term
from .terms.border import KernelBorder, MarkovBorder
from .terms.lattice import LatticeTerm

MOST_DENSE_SITES = 2_500
# The share of memory that "auto" gives a sparse factor, which leaves room for the data and the maps.
_SHARE_OF_MEMORY = 0.7
_BUILT_IN = ("auto", "direct", "iterative")
_REGISTERED: dict[str, type[Core]] = {}


class Placement(NamedTuple):
    """The terms of the core, which holds them all in one ``form``, and those of the border."""

    form: Form
    core: list[Any]
    border: list[BorderTerm]


def register_core(core: type[Core]) -> type[Core]:
    """A class decorator, after which ``solver=`` takes the core's ``name``."""
    if core.name in _BUILT_IN:
        raise TypeError(f"{core.__name__} needs a name of its own, and {core.name!r} is taken.")
    _REGISTERED[core.name] = core
    return core


def require_solver(solver: str) -> None:
    require_choice("solver", solver, (*_BUILT_IN, *_REGISTERED))


def choose_core(placement: Placement, rows: int, solver: str) -> type[Core]:
    """Cores other than the dense one are imported late, since they load numba."""
    require_solver(solver)
    if solver in _REGISTERED and placement.core:
        if (core := _REGISTERED[solver]).form is not placement.form:
            raise InputError(
                f"solver={solver!r} takes {core.form.value}, and {placement.core[0].name!r} needs "
                f"{placement.form.value}. Change the fields' approximation=, or leave the solver at 'auto'."
            )
        return core
    if placement.form is Form.COVARIANCE:
        return DenseCore
    if placement.form is Form.TAPERED:
        from .cores.tapered import TaperedCore

        return TaperedCore
    if _goes_iterative([term for term in placement.core if term.on_lattice], rows, solver):
        from .cores.iterative import IterativeCore

        return IterativeCore
    from .cores.sparse import SparseCore

    return SparseCore


def _goes_iterative(lattices: Sequence[LatticeTerm], rows: int, solver: str) -> bool:
    """A model with no lattice never does. One that does not fit in memory either way is refused."""
    if not lattices:
        return False
    direct, iterative = _peak_bytes(lattices, rows)
    job, coarser = f"{sum(term.size for term in lattices):,} nodes", "a coarser grid or SPDE resolution."
    if solver == "auto" and direct > 2**27:
        solver = "iterative" if direct > _SHARE_OF_MEMORY * memory_limit() else "direct"
    if solver == "iterative":
        require_memory(iterative, f"The iterative solver on {job}", f"Fit a smaller region, or use {coarser}")
    else:
        require_memory(direct, f"The sparse factor of {job}", f"Use solver='iterative', or {coarser}")
    return solver == "iterative"


def _peak_bytes(lattices: Sequence[LatticeTerm], rows: int) -> tuple[float, float]:
    """The memory of a whole fit, direct and iterative, judged from the lattices' sizes alone."""
    nodes, entries, fill = sum(term.size for term in lattices), 0.0, 0.0
    for term in lattices:
        down, across = map(len, term.mesh.axes)
        reach, steps = term.mesh.reach, term.time.size if term.time else 1
        entries += term.size * (reach**2 + reach + 1) * (2 if term.time else 1)
        # Nested dissection's separators cross every layer, unless time is the longest side.
        side = min(down, across)
        layers = min(nodes / (down * across), len(lattices) * steps * term.mesh.copies)
        layers *= min(1.0, side / steps) / (1.5 if term.time else 1)
        fill += term.size * 2.2 * math.log2(side**2 + 1) * reach**1.7 * layers
    # The fill counts three times: two θ are factorised at once, and a freed factor's memory is kept for reuse.
    return 24.0 * fill + 220.0 * entries + 300.0 * rows, 220.0 * entries + 300.0 * rows


def place_terms(terms: Sequence[Term], features: Features, rows: int) -> Placement:
    for term in terms:
        if not isinstance(term.form, Form):
            raise TypeError(f"The term {term.name!r} declares no form, so no solver can hold it.")
    if full_scale := _of_form(terms, Form.TAPERED):
        from .terms.knots import KnotBorder

        terms = [term for term in terms if term.form is not Form.TAPERED]
        terms += [KnotBorder(term, features[term.name]) for term in full_scale if len(term.knots)]
        if tapered := [term for term in full_scale if term.taper]:
            return _beside_taper(tapered, terms, features)
    return _dense_or_sparse(terms, features, rows)


def _of_form(terms: Sequence[Term], form: Form) -> list[Any]:
    return [term for term in terms if term.form is form]


def is_narrow(term: MarkovTerm, rows: int, beside_kernel: bool, beside_sparse: bool) -> bool:
    """Whether a Markov term is cheapest as dense columns."""
    if beside_sparse:
        # A map leaves grouped effects out, so the sparse pattern already has the pairs that it needs.
        return not term.grouped and term.size <= 150 and rows * term.size <= 2e7
    return term.size <= 400 and rows * term.size <= 2e7 if beside_kernel else rows * term.size**2 <= 3e7


def _dense_or_sparse(terms: Sequence[Term], features: Features, rows: int) -> Placement:
    """The core is dense unless some term must be a sparse precision, or is too large to be anything else."""
    border, fields = _of_form(terms, Form.COLUMNS), _of_form(terms, Form.COVARIANCE)
    markov = _of_form(terms, Form.PRECISION)
    # The iterative core needs its lattices first.
    sparse = [term for term in markov if not term.other_forms]
    sparse.sort(key=lambda term: (not term.over_space, term.mesh is not None and not term.on_lattice))

    def sites(kernels: Sequence[Term]) -> int:
        return len(distinct_rows(np.hstack([features[term.name] for term in kernels]))[0])

    as_kernels: list[Any] = []
    wide = []
    for term in (term for term in markov if term.other_forms):
        narrow = Form.COLUMNS in term.other_forms and is_narrow(term, rows, bool(fields), bool(sparse))
        if fields and not sparse and Form.COVARIANCE in term.other_forms:
            # An effect joins the exact fields' covariance if it adds few distinct sites to theirs.
            before = sites([*fields, *as_kernels])
            most = before + term.size / 2 if narrow else max(before, MOST_DENSE_SITES)
            if sites([*fields, *as_kernels, term]) <= most:
                as_kernels.append(term)
                continue
        if narrow:
            border.append(MarkovBorder(term))
        else:
            wide.append(term)
    # Either the exact fields or the wide effects must be dense columns, so it is the smaller of them.
    columns = sum(term.size if Form.COLUMNS in term.other_forms else np.inf for term in wide)
    if fields and wide and not sparse and columns < sites(fields) / 2:
        border, wide = [*border, *map(MarkovBorder, wide)], []
    if not sparse and not wide:
        return Placement(Form.COVARIANCE, [*fields, *as_kernels], border)
    border += [KernelBorder(term, features[term.name]) for term in fields]
    return Placement(Form.PRECISION, [*sparse, *wide, *as_kernels], border)


def _beside_taper(tapered: list[Any], others: Sequence[Any], features: Features) -> Placement:
    """Effects in small groups join the tapered core, and all else is border."""
    from .terms.knots import GroupedChain

    border: list[BorderTerm] = []
    for term in others:
        at_rows = features[term.name]
        if term.form is Form.COLUMNS:
            border.append(term)
        elif term.form is Form.COVARIANCE:
            if (count := len(distinct_rows(at_rows[:, :-1])[0])) > MOST_DENSE_SITES:
                raise InputError(
                    f"{term.name!r} is exact on {count:,} sites, beside the tapered {tapered[0].name!r}. "
                    "Give it xlgm.FullScale() too."
                )
            border.append(KernelBorder(term, at_rows))
        elif Form.COVARIANCE in term.other_forms and _has_small_groups(term, at_rows):
            tapered.append(GroupedChain(term))
        elif Form.COLUMNS in term.other_forms and term.size <= MOST_DENSE_SITES:
            border.append(MarkovBorder(term))
        else:
            raise InputError(
                f"The tapered {tapered[0].name!r} cannot stand beside {term.name!r}, which is a lattice, a "
                f"Vecchia field or has over {MOST_DENSE_SITES:,} values. Give every field xlgm.FullScale(), or "
                "this one xlgm.PredictiveProcess(), xlgm.Vecchia() or xlgm.SPDE()."
            )
    return Placement(Form.TAPERED, tapered, border)


def _has_small_groups(term: MarkovTerm, features: np.ndarray) -> bool:
    """Whether the pairs within groups cost less than a dense column for each value."""
    sizes = np.bincount(features[:, 0].astype(int)).astype(float)
    return term.grouped and term.size > 50 and sizes @ sizes < len(features) * term.size
