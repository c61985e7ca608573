"""Named functions of the predictors: the family's own, and those that a user derives."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from ..errors import InputError, suggest
from ..model.links import LINKS, Link
from .joint import Joint, ViewIndex
from .marginals import Linked, Marginals, Sampled, Transformed


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of the predictors numbered ``outputs``. With a ``link``, it is that link's inverse of one."""

    outputs: tuple[int, ...]
    function: Callable[..., np.ndarray]
    link: Link | None = None
    #: What the variables of its results should say of it.
    attrs: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def linked(cls, output: int, link: Link = LINKS["identity"]) -> Quantity:
        return cls((output,), partial(_inverse, link), link)

    def __call__(self, predictors: Sequence[np.ndarray] | Mapping[int, np.ndarray]) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.function(*(predictors[output] for output in self.outputs))

    def marginals(self, joint: Joint, sources: Sequence[ViewIndex]) -> Marginals:
        """``sources`` gives each predictor's view. Outputs with higher numbers are rows of ``joint.known``."""
        views = [sources[output] for output in self.outputs if output < len(sources)]
        if len(views) < len(self.outputs):
            assert joint.known is not None
            sample = joint.sample(views)
            known = [joint.known[output - len(sources), :, None] for output in self.outputs[len(views) :]]
            return Sampled(self.function(*np.broadcast_arrays(*sample, *known)))
        if self.link is not None:
            return Linked(joint.marginal(views[0]), self.link)
        sampled = cache(lambda: Sampled(self.function(*joint.sample(views))))
        return Transformed(joint.marginal(views[0]), self.function, sampled) if len(views) == 1 else sampled()


def _inverse(link: Link, predictor: np.ndarray) -> np.ndarray:
    return link.inverse(predictor)


def with_derived(known: Mapping[str, Quantity], derived: Any) -> dict[str, Quantity]:
    """Add the user's functions, whose arguments name known quantities or earlier derived ones."""
    quantities = dict(known)
    if derived is not None and not (isinstance(derived, Mapping) and all(map(callable, derived.values()))):
        raise InputError(
            "derived= maps names to functions, as in {'odds': lambda predictor: np.exp(predictor)}."
        )
    for name, function in (derived or {}).items():
        if name in quantities or name == "observation" or not isinstance(name, str):
            raise InputError(f"A derived quantity needs a new name as text, and {name!r} is not one.")
        arguments = {key: quantities[key] for key in _argument_names(name, function, quantities)}
        outputs = tuple(sorted({output for argument in arguments.values() for output in argument.outputs}))
        quantities[name] = Quantity(outputs, partial(_compose, name, function, arguments, outputs))
    return quantities


def _argument_names(name: str, function: Callable[..., Any], known: Mapping[str, Quantity]) -> list[str]:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    by_keyword = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    defaults = {parameter.name: parameter.default for parameter in parameters if parameter.kind in by_keyword}
    for argument, default in defaults.items():
        if argument not in known and default is inspect.Parameter.empty:
            hint = suggest(argument, known)
            raise InputError(
                f"The derived quantity {name!r} takes {argument!r}, which is no quantity. {hint}"
            )
    if not (names := [argument for argument in defaults if argument in known]):
        raise InputError(
            f"The arguments of the derived quantity {name!r} must name quantities, as in "
            f"lambda {next(iter(known))}: ..."
        )
    return names


def _compose(
    name: str,
    function: Callable[..., Any],
    arguments: Mapping[str, Quantity],
    outputs: tuple[int, ...],
    *predictors: np.ndarray,
) -> np.ndarray:
    by_number = dict(zip(outputs, predictors))
    values = np.asarray(function(**{key: quantity(by_number) for key, quantity in arguments.items()}), float)
    if values.shape != predictors[0].shape:
        raise InputError(
            f"The derived quantity {name!r} must work element by element, as NumPy's functions do."
        )
    return values
