"""Code is not stored, so a few figures show whether a user's own classes have changed since a fit was saved."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from ..errors import InputError
from ..inference.latent.method import LikelihoodMethod
from ..model.declaration import Declaration
from .fitted import Part

# Loose enough for the iterative solver's residual.
_TOLERANCE = 1e-3


def _with_nested(declaration: Declaration) -> Iterator[Declaration]:
    yield declaration
    for field in fields(declaration):
        if isinstance(value := getattr(declaration, field.name), Declaration):
            yield from _with_nested(value)


def figures_of(part: Part) -> dict[str, float]:
    """At the first support point. Empty if the part uses no class of the user's."""
    point, method, figures = part.integrated.support[0], part.problem.method, {}
    components = [component for predictor in part.predictors for component in predictor.components]
    if any(nested.is_users_own for component in components for nested in _with_nested(component)):
        figures["components"] = part.solver.at(point.theta).condition(point.pseudo).penalty
    if isinstance(method, LikelihoodMethod) and method.likelihood.family.is_users_own:
        figures["family"] = method.likelihood.log_total(point.pseudo.anchor[0], point.theta)
    return figures


def require_same_figures(part: Part, stored: dict[str, float]) -> None:
    for name, figure in figures_of(part).items() if stored else ():
        if name in stored and not np.isclose(figure, stored[name], rtol=_TOLERANCE, atol=_TOLERANCE):
            raise InputError(
                f"The {name} given to xlgm.load must give the same values as when the fit was saved, and the "
                "code has changed. Pass the classes as they were, or fit again."
            )
