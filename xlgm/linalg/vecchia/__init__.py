"""Vecchia's (1988) approximation of a covariance by a sparse precision. Importing it loads numba."""

from .order import max_min_order, nearest_predecessors
from .precision import VecchiaPattern
from .selection import distances_within, select_greedily

__all__ = ["VecchiaPattern", "distances_within", "max_min_order", "nearest_predecessors", "select_greedily"]
