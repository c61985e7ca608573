"""Supernodal multifrontal Cholesky with selected inversion. Importing it loads numba, so import it late."""

from .cholesky import Factor, SymbolicFactorization
from .pattern import bilinear_forms, pattern_of, weighted_gram

__all__ = ["Factor", "SymbolicFactorization", "bilinear_forms", "pattern_of", "weighted_gram"]
