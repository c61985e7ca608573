"""Supernodal multifrontal Cholesky with selected inversion. Importing it loads numba, so import it late."""

from .cholesky import Analysis, Factor
from .pattern import bilinear_forms, pattern_of, weighted_gram

__all__ = ["Analysis", "Factor", "bilinear_forms", "pattern_of", "weighted_gram"]
