"""The likelihood of one group with several parameters, for the Max step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...errors import InputError
from ..families import FAMILIES, GEV, Binomial, Family, Gaussian, Poisson, StudentT, as_family
from .adapted import AdaptedGroup
from .base import GroupFamily, Stabiliser
from .counts import BinomialGroup, PoissonGroup
from .custom import CustomFamily, CustomGroup
from .gaussian import GaussianGroup
from .location_scale import GEVGroup, StudentTGroup

__all__ = [
    "BinomialGroup",
    "CustomFamily",
    "GaussianGroup",
    "GroupFamily",
    "PoissonGroup",
    "Stabiliser",
    "as_group_family",
    "group_family_from",
]

_SPECIALISED: dict[type, type[AdaptedGroup]] = {
    Gaussian: GaussianGroup,
    Poisson: PoissonGroup,
    Binomial: BinomialGroup,
    StudentT: StudentTGroup,
    GEV: GEVGroup,
}


def as_group_family(family: Family | CustomFamily | str) -> GroupFamily:
    """The group likelihood behind what a user passed as ``family=``."""
    if isinstance(family, CustomFamily):
        return CustomGroup(family)
    family = as_family(family)
    return _SPECIALISED.get(type(family), AdaptedGroup)(family)


def group_family_from(record: Mapping[str, Any], functions: Mapping[str, Any]) -> GroupFamily:
    """The family that `GroupFamily.record` described. A custom one's code comes from ``functions``."""
    if record.get("custom"):
        return CustomGroup.from_record(record, functions)
    if record["name"] not in FAMILIES:
        raise InputError(f"The estimates were made with the family {record['name']!r}, which is not defined.")
    return as_group_family(FAMILIES[record["name"]](**record["arguments"]))
