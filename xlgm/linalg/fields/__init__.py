"""Joint draws of a stationary field, and sums of its correlations, without an n × n matrix or numba."""

from .convolution import convolution_seconds, convolve
from .draws import DrawGeometry, DrawPlan, plan_draws
from .lattice import Lattice
from .tiles import smooth_sums

__all__ = [
    "DrawGeometry",
    "DrawPlan",
    "Lattice",
    "convolution_seconds",
    "convolve",
    "plan_draws",
    "smooth_sums",
]
