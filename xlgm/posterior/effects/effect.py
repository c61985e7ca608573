"""``effect``: `predict` with some of the terms, on a target that has no places and only varies in its covariates."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...errors import InputError, list_some, suggest
from ...geo.domains import Unlocated
from ...model.blocks.observations import Observations
from ...model.components import Component, Nugget
from ...model.nonlinear import slope_column, value_column
from ...model.places import Places
from ...model.predictor import LinearPredictor
from .. import maps
from ..estimand import Estimand, Request
from ..fitted import Fitted
from ..lean import described_variable
from ..outcomes.base import Outcome
from ..quantities import Quantity
from ..targets import RowReader, TargetLayout
from .covariates import Covariate

EFFECT = "effect"


class Effect(NamedTuple):
    """The result, with what a plot of it needs."""

    results: xr.Dataset
    #: The variable of the result's last dimension.
    along: Covariate
    quantities: Sequence[str]
    #: Those that a plot shows unless one is named.
    main_quantities: Sequence[str]


@dataclass(frozen=True)
class _ChosenTerms(Request):
    """Its ``terms`` are the full names for each predictor."""

    def picked(self, fitted: Fitted) -> list[set[str]]:
        return list(self.terms)


@dataclass(frozen=True, eq=False)
class _ChosenQuantities(Outcome):
    """Quantities at rows that are no observation or group, and so have no nugget and no status."""

    chosen: dict[str, Quantity]
    highest: float = np.inf

    @property
    def quantities(self) -> dict[str, Quantity]:
        return self.chosen

    def highest_log_mean(self, data: Observations) -> float:
        return self.highest


def effect(fitted: Fitted, variable: Any, component: Any, values: Any, at: Any, quantiles: Any) -> Effect:
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"at= maps variables to values, as in {{'age': 730}}, not {at!r}.")
    if (variable is None) == (component is None):
        variables = dict.fromkeys(name for fit in _responses(fitted) for name in _variables(fit))
        raise InputError(
            f"Give effect() either a variable ({list_some(variables) or 'the model has none'}) or component= "
            f"({list_some(_with_levels(fitted)) or 'none has levels'})."
        )
    if not isinstance(name := component if variable is None else variable, str):
        raise InputError(
            f"effect() takes one name as text, not {name!r:.80}. For a second variable, list its values in at=."
        )
    compute = _of_component if variable is None else _of_variable
    return compute(fitted, name, values, at or {}, quantiles)


def _responses(fitted: Fitted) -> list[Fitted]:
    return list(fitted.responses.values()) or [fitted]


def _declared(fitted: Fitted) -> list[tuple[LinearPredictor, list[Component]]]:
    """Each predictor's components. One that a non-linear function takes gets back the ``by`` that it was given."""
    declared = []
    for predictor, block in zip(fitted.predictors, fitted.by_predictor):
        weights = block.linearisation.weights if block.linearisation else {}
        own = {predictor.prefix + name: by for name, by in weights.items()}
        components = [
            replace(part, by=own[part.name]) if part.name in own else part for part in predictor.components
        ]
        declared.append((predictor, components))
    return declared


def _has_levels(component: Component) -> bool:
    return not component.spatial and not isinstance(component, Nugget)


def _with_levels(fitted: Fitted) -> list[str]:
    return [component.name for component in fitted.components if _has_levels(component)]


def _is_kept(component: Component, named: Collection[str] | None) -> bool:
    """Whether it stays in the predictor when these variables are given. None stands for all."""
    return _has_levels(component) and (named is None or component.group in (None, *named))


def _variables_by_predictor(fitted: Fitted, named: Collection[str] | None) -> list[list[str]]:
    return [
        [
            *predictor.design.formula.variables,
            *(name for part in components if _is_kept(part, named) for name in part.variables),
        ]
        for predictor, components in _declared(fitted)
    ]


def _variables(fitted: Fitted, named: Collection[str] | None = None) -> list[str]:
    """Those that the formulas and the kept components read."""
    return list(dict.fromkeys(name for names in _variables_by_predictor(fitted, named) for name in names))


def _of_variable(fitted: Fitted, variable: str, values: Any, at: Mapping[str, Any], quantiles: Any) -> Effect:
    if variable in at:
        raise InputError(
            f"The effect runs along {variable!r}, so give its values in values=, and not in at=."
        )
    named = [variable, *at]
    users = [fit for fit in _responses(fitted) if variable in _variables(fit, named)]
    if not users:
        raise InputError(_why_unused(fitted, variable))
    prefixes = {predictor.prefix for fit in users for predictor in fit.predictors}
    terms, kept, at_zero = [], [], []
    for predictor, components in _declared(fitted):
        is_used = predictor.prefix in prefixes
        own = [part for part in components if is_used and _is_kept(part, named)]
        terms.append({predictor.fixed_name, *(part.name for part in own)} if is_used else set())
        at_zero += [part.name for part in components if is_used and part.name not in terms[-1]]
        kept += own
    needed = [_variables(fit, named) for fit in users]
    covariates = {
        name: Covariate.of(name, [fit for fit, names in zip(users, needed) if name in names], kept)
        for name in dict.fromkeys(name for names in needed for name in names)
    }
    if unused := [name for name in at if name not in covariates]:
        raise InputError(
            f"at= sets {unused[0]!r}, which has no part in this effect. {_why_unused(fitted, unused[0], variable)}"
        )
    along = covariates[variable]
    shown = {name: covariates[name].read(given, "at=") for name, given in at.items()}
    shown |= {name: covariate.typical() for name, covariate in covariates.items() if name not in named}
    shown[variable] = _values_along(along, values)

    outcome = fitted.outcome
    quantities = {
        name: quantity
        for name, quantity in outcome.quantities.items()
        if all(terms[i] for i in quantity.outputs)
    }
    seen, zeros = _with_zeros(fitted, at_zero)
    units = outcome.units(partial(described_variable, fitted.places), fitted.places.crs, True)
    results = _predict(seen, terms, quantities, units, shown, zeros, quantiles)
    if at_zero:
        results.attrs["components_at_zero"] = ", ".join(dict.fromkeys(at_zero))
    varies = [variable in names for names in _variables_by_predictor(fitted, named)]
    main = [
        name
        for name in outcome.main_quantities
        if name in quantities and any(varies[output] for output in quantities[name].outputs)
    ]
    return Effect(results, along, list(quantities), main)


def _why_unused(fitted: Fitted, name: str, beside: str | None = None) -> str:
    """Why no term of an effect reads this variable. ``beside`` is the effect's own, if this one is in ``at``."""
    outcome = fitted.outcome
    readers = [part for _, parts in _declared(fitted) for part in parts if name in part.variables]
    if grouped := next(
        (part for part in readers if _has_levels(part) and part.group not in (None, name)), None
    ):
        return (
            f"{name!r} acts through {grouped.name!r}, which differs with {grouped.group!r} and is zero unless that "
            f"is given. Pass at={{{grouped.group!r}: ...}}, or use component={grouped.name!r}."
        )
    if name in _variables(fitted):
        return f"No response uses both {name!r} and {beside!r}."
    if spatial := next((part for part in readers if part.spatial), None):
        value = "1" if spatial.by == name else "[...]"
        return (
            f"{name!r} acts only through the spatial component {spatial.name!r}, so its effect differs from place "
            f"to place. Map it with predict(terms={spatial.name!r}, at={{{name!r}: {value}}})."
        )
    if readers:
        return f"{name!r} only scales the nugget {readers[0].name!r}, which is zero in an effect."
    if name in outcome.location_variables:
        return (
            f"{name!r} is a covariate of the Max step, so each group has its own coefficient for it, which "
            "predict() maps. effect() takes those of covariates=."
        )
    if name in outcome.observation_variables:
        return f"{name!r} is no covariate: only a new observation depends on it, and an effect is per unit of it."
    if name in [component.name for component in fitted.components]:
        return f"{name!r} is a component, and no variable. Write component={name!r}."
    return f"The model has no covariate {name!r}. {suggest(name, _variables(fitted))}"


def _with_zeros(fitted: Fitted, at_zero: Collection[str]) -> tuple[Fitted, dict[str, xr.Variable]]:
    """The fit, with each non-linear function taking these components as zero; and the columns that hold the zeros."""
    blocks = []
    zeros: dict[str, xr.Variable] = {}
    for block in fitted.by_block:
        if (linearisation := block.linearisation) is not None:
            prefix = block.predictors[0].prefix
            weights = {name: by for name, by in linearisation.weights.items() if prefix + name not in at_zero}
            zeros |= {value_column(name): xr.Variable((), 0.0) for name in linearisation.weights}
            block = replace(block, linearisation=replace(linearisation, weights=weights))
        blocks.append(block)
    return replace(fitted, blocks=tuple(blocks)) if fitted.blocks else blocks[0], zeros


def _find_component(fitted: Fitted, name: str) -> tuple[Component, list[int]]:
    """By its full name, or by that within a predictor; and the numbers of the predictors that have it."""
    everything = [
        (part, number, predictor.prefix)
        for number, (predictor, parts) in enumerate(_declared(fitted))
        for part in parts
    ]
    found = [(part, number) for part, number, _ in everything if part.name == name] or [
        (part, number) for part, number, _ in everything if part.name.endswith(f".{name}")
    ]
    if not found:
        hint = f" For the variable, write effect({name!r})." if name in _variables(fitted) else ""
        raise InputError(f"component={name!r} is not known. {suggest(name, _with_levels(fitted))}{hint}")
    if len(names := dict.fromkeys(part.name for part, _ in found)) > 1:
        raise InputError(f"Several components are called {name!r}. Name one of {list_some(names)}.")
    component = found[0][0]
    if component.spatial:
        raise InputError(
            f"{component.name!r} is spatial, so its effect is a map. Use predict(terms={component.name!r})."
        )
    if isinstance(component, Nugget):
        raise InputError(
            f"{component.name!r} has an effect for each observation. Use predict('sites', terms={component.name!r})."
        )
    return component, [number for _, number in found]


def _of_component(fitted: Fitted, name: str, values: Any, at: Mapping[str, Any], quantiles: Any) -> Effect:
    component, outputs = _find_component(fitted, name)
    by, blocks = component.by, [fitted.by_predictor[output] for output in outputs]
    covariates = {
        name: replace(Covariate.of(name, blocks, [component]), formulas=()) for name in component.variables
    }
    indices = list(replace(component, by=None).variables)
    if not indices:
        raise InputError(f"{component.name!r} reads no variable of its own, so it has no levels.")
    if by in indices:
        raise InputError(f"{component.name!r} is multiplied by its own variable. Use effect({by!r}).")
    variable = indices[0]
    if variable in at:
        raise InputError(
            f"The effect runs along {variable!r}, so give its values in values=, and not in at=."
        )
    if unused := [name for name in at if name not in covariates]:
        raise InputError(
            f"at= sets {unused[0]!r}, which {component.name!r} does not read. It reads {list_some(covariates)}."
        )
    shown = {name: covariates[name].read(given, "at=") for name, given in at.items()}
    for other in (other for other in covariates if other not in (variable, *at)):
        is_multiplier = other == by and covariates[other].order is None
        shown[other] = xr.Variable((), 1.0) if is_multiplier else covariates[other].default_values()
    shown[variable] = _values_along(covariates[variable], values)

    seen = _without_functions(fitted)
    if fitted.responses:
        seen, outputs = _without_loadings(seen), outputs[:1]
    # Only the two parts of Delta can share a component here, each with its own loading.
    parts = (
        [fitted.predictors[output].prefix.split(".")[-2] + "_" for output in outputs] if outputs[1:] else [""]
    )
    quantities = {part + EFFECT: Quantity.linked(output) for part, output in zip(parts, outputs)}
    terms = [{component.name} if number in outputs else set() for number in range(len(fitted.predictors))]
    # A component that a function takes is multiplied by the function's slope, and here by its own ``by`` alone.
    short = component.name.removeprefix(fitted.predictors[outputs[0]].prefix)
    slope = {slope_column(short): shown[by] if by else xr.Variable((), 1.0)}
    units = dict.fromkeys(quantities, _predictor_units(blocks[0], fitted.predictors[outputs[0]]))
    is_taken = blocks[0].linearisation is not None and short in blocks[0].linearisation.weights
    results = _predict(
        seen, terms, quantities, {} if is_taken or outputs[1:] else units, shown, slope, quantiles
    )
    results.attrs["component"] = component.name
    return Effect(results, covariates[variable], list(quantities), list(quantities))


def _without_functions(fitted: Fitted) -> Fitted:
    blocks = tuple(replace(block, linearisation=None) for block in fitted.blocks)
    return replace(fitted, linearisation=None, blocks=blocks)


def _without_loadings(fitted: Fitted) -> Fitted:
    parts = (part.with_only([replace(own, loadings={}) for own in part.predictors]) for part in fitted.parts)
    return replace(fitted, parts=tuple(parts))


def _predictor_units(block: Fitted, predictor: LinearPredictor) -> str | None:
    """Those of the quantity that is the predictor itself, where they are known."""
    outcome, output = block.outcome, [own.prefix for own in block.predictors].index(predictor.prefix)
    units = outcome.units(partial(described_variable, block.places), block.places.crs, False)
    return next(
        (
            units.get(name)
            for name in outcome.latent_quantities
            if outcome.quantities[name].outputs == (output,)
        ),
        None,
    )


def _values_along(covariate: Covariate, values: Any) -> xr.Variable:
    if values is None:
        return covariate.default_values()
    read = covariate.read(values, "values=")
    return read if read.ndim else read.set_dims(covariate.name)


def _predict(
    fitted: Fitted,
    terms: Sequence[set[str]],
    quantities: dict[str, Quantity],
    units: Mapping[str, str | None],
    shown: Mapping[str, xr.Variable],
    hidden: Mapping[str, xr.Variable],
    quantiles: Any,
) -> xr.Dataset:
    """At every combination of the ``shown`` values, which become coordinates. ``hidden`` are further columns."""
    taken = {
        "quantile",
        *(f"{name}_{statistic}" for name in quantities for statistic in ("mean", "sd", "quantile")),
    }
    if clashes := taken.intersection(shown):
        raise InputError(
            f"The model has a variable {min(clashes)!r}, and the result needs that name. Rename it."
        )
    highest = np.inf if fitted.blocks else fitted.outcome.highest_log_mean(fitted.observations)
    fitted = replace(fitted, outcome=_ChosenQuantities(quantities, highest))
    inputs, request = {**shown, **hidden}, _ChosenTerms(tuple(terms))
    layout = TargetLayout(
        Places(xr.Dataset(), (), Unlocated(None)),
        {name: variable.size for name, variable in shown.items() if variable.ndim},
        inputs,
        shown,
        RowReader(None, None, {}, None, {}, frozenset(inputs), None),
        request,
        Estimand(fitted, request, inputs),
        units,
    )
    return maps.predict(fitted, layout, quantiles, (), None, None)
