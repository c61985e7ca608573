"""The methods of `Posterior` that test a fit."""

from __future__ import annotations

from .fitted import Fitted


class ValidationMethods:
    __slots__ = ()
    _fitted: Fitted
