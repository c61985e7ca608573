"""Presence and the positive amounts, as two models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from .base import MISSING_CODE_ADVICE, Complaints, Family, Responses, as_family
from .gamma import Gamma
from .log_normal import LogNormal
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .truncated import ZeroTruncated

PARTS = ("presence", "positive")


@dataclass(frozen=True, repr=False)
class Delta(Family):
    """Zero or a positive amount, with coefficients and components for each of the two.

    Parameters are ``presence.<name>`` and ``positive.<name>``. Maps give the probability ``presence``, the mean
    ``positive`` amount, and their product ``response``.

    Parameters
    ----------
    positive
        The family of the positive amounts, or its name: `Gamma`, `LogNormal`, or `Poisson` or `NegativeBinomial`,
        which are cut at zero. The fit's formula, components, offsets and exposure are this part's.
    formula
        That of presence, whose link is the logit, as in ``"~ depth"``. By default the fit's, without offsets.
    latent
        The components of presence. By default they are like the fit's, and independent of them.
    """

    positive: Family | str = "gamma"
    _: KW_ONLY
    formula: str | None = None
    latent: Sequence[Any] | None = None

    name = "delta"
    links = ("log",)
    has_replicates = False

    def __post_init__(self) -> None:
        if not isinstance(as_family(self.positive), Gamma | LogNormal | Poisson | NegativeBinomial):
            raise InputError(
                "Delta's positive amounts are 'gamma', 'log_normal', 'poisson' or 'negative_binomial', not "
                f"{self.positive!r}."
            )
        if not isinstance(self.formula, str | None):
            raise InputError(f"Delta's formula must be text such as '~ depth', not {self.formula!r}.")
        super().__post_init__()

    @property
    def amounts(self) -> Family:
        """The family of the positive amounts as it is fitted."""
        family = as_family(self.positive)
        return ZeroTruncated(family) if isinstance(family, Poisson | NegativeBinomial) else family

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.amounts.discrete

    @property
    def atom(self) -> float | None:  # type: ignore[override]
        return None if self.discrete else 0.0

    @property
    def size_field(self) -> str | None:  # type: ignore[override]
        return self.amounts.size_field

    @property
    def size_source(self) -> str | float:
        return self.amounts.size_source

    def weights(self, data: Responses) -> np.ndarray:
        return self.amounts.weights(data)

    def check(self, data: Responses, complaints: Complaints) -> None:
        response = complaints.response
        complaints.refuse(data.value < 0, data.value, f"{response!r} is negative", MISSING_CODE_ADVICE)
        if self.discrete:
            as_family(self.positive).check(data, complaints)
        if not data.value.any():
            raise InputError(f"{response!r} is zero in every row, so there are no positive amounts to fit.")
