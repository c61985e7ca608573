"""Whether lattices fit in memory with a factor or without, judged from their sizes alone."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..parallel.tasks import memory_limit, require_memory
from .terms.lattice import LatticeTerm

# "auto" leaves room for the data and the maps.
_SHARE_OF_MEMORY = 0.7


def _bytes(lattices: Sequence[LatticeTerm], rows: int) -> tuple[float, float]:
    """The peak of a whole fit, direct and iterative."""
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
    # Two θ are factorised at once, and a dead factor's memory is kept.
    return 24.0 * fill + 220.0 * entries + 300.0 * rows, 220.0 * entries + 300.0 * rows


def goes_iterative(lattices: Sequence[LatticeTerm], rows: int, solver: str) -> bool:
    """Whether ``solver`` means the iterative core here. A job that cannot fit is refused."""
    if not lattices:
        return False
    direct, iterative = _bytes(lattices, rows)
    job, coarser = f"{sum(term.size for term in lattices):,} nodes", "a coarser grid or SPDE resolution."
    if solver == "auto" and direct > 2**27:
        solver = "iterative" if direct > _SHARE_OF_MEMORY * memory_limit() else "direct"
    if solver == "iterative":
        require_memory(iterative, f"The iterative solver on {job}", f"Fit a smaller region, or use {coarser}")
    else:
        require_memory(direct, f"The sparse factor of {job}", f"Use solver='iterative', or {coarser}")
    return solver == "iterative"
