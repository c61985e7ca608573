"""Priors for hyperparameters and coefficients."""

from .model.priors import *  # noqa: F403
from .model.priors import __all__ as __all__
