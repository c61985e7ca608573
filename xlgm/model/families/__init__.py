"""The families: one small class in each file."""

from __future__ import annotations

from .base import FAMILIES, Complaints, Family, Likelihood, Responses, as_family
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
    "FAMILIES",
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
