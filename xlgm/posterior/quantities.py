"""Named functions of the predictors: the family's own, and those that a user derives."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..errors import InputError, suggest
from ..model.hyperparameters import Theta
from ..model.links import LINKS, Link
from .joint import Joint, ViewIndex, theta_of_draws
from .marginals import Linked, Marginals, Sampled, Transformed, WithMoments


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of the predictors numbered ``outputs``. With a ``link``, it is that link's inverse of one.

    If it ``uses_theta``, the function also takes the keyword ``theta``, whose values may be arrays of draws.
    """

    outputs: tuple[int, ...]
    function: Callable[..., np.ndarray]
    link: Link | None = None
    #: What the variables of its results should say of it.
    attrs: Mapping[str, str] = field(default_factory=dict)
    uses_theta: bool = False
    #: With a ``link``: what is added to the predictor first, as a function of θ.
    shift: Callable[[Theta], Any] | None = None
    #: If it is the product of quantities of different predictors, those.
    factors: tuple[Quantity, ...] = ()

    @classmethod
    def product(cls, *factors: Quantity) -> Quantity:
        outputs = tuple(output for factor in factors for output in factor.outputs)
        uses_theta = any(factor.uses_theta for factor in factors)
        return cls(outputs, partial(_product, factors, outputs), uses_theta=uses_theta, factors=factors)

    def renumbered(self, numbers: Sequence[int]) -> Quantity:
        """For a model in which its predictor i has the number ``numbers[i]``."""
        factors = tuple(factor.renumbered(numbers) for factor in self.factors)
        return replace(self, outputs=tuple(numbers[output] for output in self.outputs), factors=factors)

    @classmethod
    def linked(cls, output: int, link: Link = LINKS["identity"]) -> Quantity:
        return cls((output,), partial(_inverse, link), link)

    @classmethod
    def shifted(cls, output: int, link: Link, shift: Callable[[Theta], Any]) -> Quantity:
        return cls((output,), partial(_shifted_inverse, link, shift), link, uses_theta=True, shift=shift)

    def __call__(
        self, predictors: Sequence[np.ndarray] | Mapping[int, np.ndarray], theta: Theta | None = None
    ) -> np.ndarray:
        arguments = (predictors[output] for output in self.outputs)
        with np.errstate(over="ignore"):
            return self.function(*arguments, theta=theta) if self.uses_theta else self.function(*arguments)

    def on_link_scale(self, predictors: Sequence[np.ndarray], theta: Theta) -> np.ndarray:
        """For a quantity that has a ``link``."""
        predictor = predictors[self.outputs[0]]
        return predictor + self.shift(theta) if self.shift else predictor

    def marginals(self, joint: Joint, sources: Sequence[ViewIndex]) -> Marginals:
        """``sources`` gives each predictor's view. Outputs with higher numbers are rows of ``joint.known``."""
        views = [sources[output] for output in self.outputs if output < len(sources)]
        if len(views) < len(self.outputs):
            assert joint.known is not None
            sample = joint.sample(views)
            known = [joint.known[output - len(sources), :, None] for output in self.outputs[len(views) :]]
            return Sampled(self.function(*np.broadcast_arrays(*sample, *known)))
        if self.link is not None:
            return Linked(joint.marginal(views[0], self.shift), self.link)

        @cache
        def sampled() -> Sampled:
            theta = joint.sampled_theta(views) if self.uses_theta else None
            return Sampled(self(dict(zip(self.outputs, joint.sample(views))), theta))

        if self.factors and len({view.part for view in views}) == len(views):
            means, sds = np.swapaxes(
                [factor.marginals(joint, sources).moments() for factor in self.factors], 0, 1
            )
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                mean, relative = means.prod(axis=0), np.nan_to_num(sds / means)
                return WithMoments(
                    mean, np.abs(mean) * np.sqrt(np.expm1(np.log1p(relative**2).sum(axis=0))), sampled
                )
        if len(views) > 1:
            return sampled()
        if not self.uses_theta:
            return Transformed(joint.marginal(views[0]), self.function, sampled)
        thetas = joint.parts[views[0].part].thetas
        by_point = theta_of_draws([(thetas, np.arange(len(thetas))[:, None, None])])
        return WithMoments(
            *joint.marginal(views[0]).moments_of(partial(self.function, theta=by_point)), sampled
        )


def _inverse(link: Link, predictor: np.ndarray) -> np.ndarray:
    return link.inverse(predictor)


def _shifted_inverse(link: Link, shift: Callable[[Theta], Any], predictor: np.ndarray, theta: Theta) -> Any:
    return link.inverse(predictor + shift(theta))


def _product(
    factors: Sequence[Quantity], outputs: Sequence[int], *predictors: np.ndarray, theta: Theta | None = None
) -> Any:
    return math.prod(factor(dict(zip(outputs, predictors)), theta) for factor in factors)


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
        uses_theta = any(argument.uses_theta for argument in arguments.values())
        composed = partial(_compose, name, function, arguments, outputs)
        quantities[name] = Quantity(outputs, composed, uses_theta=uses_theta)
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
    theta: Theta | None = None,
) -> np.ndarray:
    by_number = dict(zip(outputs, predictors))
    given = {key: quantity(by_number, theta) for key, quantity in arguments.items()}
    values = np.asarray(function(**given), float)
    if values.shape != predictors[0].shape:
        raise InputError(
            f"The derived quantity {name!r} must work element by element, as NumPy's functions do."
        )
    return values
