"""The families: one small class in each file."""

from __future__ import annotations

from ...errors import InputError, require_choice
from .base import FAMILIES, Complaints, Family, Likelihood, Responses
from .beta import Beta
from .beta_binomial import BetaBinomial
from .binomial import Binomial
from .gamma import Gamma
from .gaussian import Gaussian
from .gev import GEV
from .hurdle import Hurdle
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .student_t import StudentT
from .zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

__all__ = [
    "GEV",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Complaints",
    "Family",
    "Gamma",
    "Gaussian",
    "Hurdle",
    "Likelihood",
    "NegativeBinomial",
    "Poisson",
    "Responses",
    "StudentT",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
    "as_family",
]


def as_family(family: Family | str) -> Family:
    """The family itself, or the one of that name with its defaults."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type):
        raise InputError(f"family= needs an instance: write {family.__name__}() with the brackets.")
    name = family.strip().lower() if isinstance(family, str) else family
    require_choice("family", name, FAMILIES)
    return FAMILIES[name]()
