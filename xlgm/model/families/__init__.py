"""The families: one small class in each file."""

from __future__ import annotations

from ...errors import InputError, require_choice
from .base import FAMILIES, Complaints, Family, Likelihood, Responses
from .binomial import Binomial
from .gaussian import Gaussian
from .gev import GEV
from .poisson import Poisson
from .student_t import StudentT

__all__ = ["GEV", "Binomial", "Complaints", "Family", "Gaussian", "Likelihood", "Poisson", "Responses", "StudentT", "as_family"]


def as_family(family: Family | str) -> Family:
    """The family itself, or the one of that name with its defaults."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type):
        raise InputError(f"family= needs an instance: write {family.__name__}() with the brackets.")
    name = family.strip().lower() if isinstance(family, str) else family
    require_choice("family", name, FAMILIES)
    return FAMILIES[name]()
