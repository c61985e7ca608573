"""The methods of `Posterior` that turn a map into a decision."""

from __future__ import annotations

from .fitted import Fitted


class DecisionMethods:
    __slots__ = ()
    _fitted: Fitted
