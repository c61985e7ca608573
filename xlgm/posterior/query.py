"""What is asked of a posterior at some rows: which terms, summed how, and as which quantities."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, list_some, suggest
from ..model.components import Component, Nugget
from ..model.predictor import LinearPredictor
from ..model.variables import Rows
from ..parallel.tasks import warn_from_task
from ..solvers.interface import SINGLE_PRECISION, View
from ..solvers.predictive import Predictive, TargetFeatures
from .fitted import Fitted
from .joint import Joint, PartMoments, ViewIndex
from .nested import IN_FULL, NestedPredictive

OWN = "own row"
"""The column that gives each target row's position among the fitted rows, or −1."""
KNOWN = "known predictors"
"""The feature that holds the outcome's `location_inputs`, where a quantity reads them."""
INSIDE = "inside the window"
_LARGE_MAP = 10_000


class Needs(NamedTuple):
    """The variables that a target must have, and those that it may."""

    required: list[str]
    optional: list[str]
    spatial: bool


@dataclass(frozen=True)
class Wanted:
    """The arguments that `predict`, `sample` and their like share."""

    terms: Any = None
    derived: Any = None
    observation: bool = False
    #: Whether to add views with a new value of every nugget and unnamed group, as an observation has.
    noisy: bool = False
    #: Whether return levels are at the rows' covariates.
    at_covariates: bool = False
    #: Whether ``at`` also describes planned observations, as in a design.
    planning: bool = False

    def picked(self, fitted: Fitted) -> list[set[str]]:
        """For each predictor, the full names of the terms in play."""
        everything = [
            {name.removeprefix(each.prefix): name for name in each.term_names} for each in fitted.predictors
        ]
        if self.terms is None:
            return [set(names.values()) for names in everything]
        if fitted.linearisation and not fitted.linearisation.additive:
            raise InputError("terms= has no meaning here, since the predictor's function mixes the terms.")
        asked = [self.terms] if isinstance(self.terms, str) else list(self.terms)
        known = {name for names in everything for pair in names.items() for name in pair}
        for name in asked or [""]:
            if name not in known:
                raise InputError(f"terms= names {name!r}, which is no term. {suggest(name, sorted(known))}")
        return [
            {full for short, full in names.items() if short in asked or full in asked} for names in everything
        ]

    def needs(self, fitted: Fitted, present: Collection[str], at_observations: bool) -> Needs:
        """``present`` holds the grouping variables that the target names."""
        required: list[str] = list(fitted.outcome.observation_variables) if self.observation else []
        required += fitted.outcome.location_variables if self.at_covariates else ()
        optional, spatial = list(fitted.outcome.own_variables), False
        for predictor, picked in zip(fitted.predictors, self.picked(fitted)):
            # A row's own noise depends on all its terms.
            whole = at_observations or fitted.outcome.keeps_nugget
            if predictor.fixed_name in picked or whole:
                required += predictor.design.formula.variables
            for each in predictor.components:
                if each.name not in picked and not whole:
                    continue
                spatial |= each.spatial
                if not _is_noise(each, present):
                    required += each.variables
                elif whole or self.terms is not None or self.observation or self.noisy:
                    required += [each.by] if each.by else []
        if fitted.linearisation:
            required = [source for name in required for source in fitted.linearisation.sources(name)]
        return Needs(list(dict.fromkeys(required)), optional, spatial)


def _is_noise(component: Component, present: Collection[str]) -> bool:
    return isinstance(component, Nugget) or (component.group is not None and component.group not in present)


class Placed(NamedTuple):
    """The rows that can be predicted, as each part sees them, and the classes that barred others."""

    valid: np.ndarray
    targets: list[TargetFeatures]
    inputs: np.ndarray
    unknown: dict[str, list[Any]]


class Query:
    """Small enough to go to every worker: it holds no data, and no factorisation."""

    def __init__(self, fitted: Fitted, wanted: Wanted, columns: Collection[str], cells: int = 0) -> None:
        """``cells`` counts the whole target if it is a map, so that no choice depends on the tiles."""
        self.outcome, self.observation = fitted.outcome, wanted.observation
        self.quantities = fitted.outcome.with_derived(wanted.derived, wanted.at_covariates)
        self._at_covariates = wanted.at_covariates
        #: The formula's left side, for each quantity that is on the scale of a transformed variable.
        self.transformed = {
            name: fitted.outcome.transformed_response(name, fitted.observations)
            for name in (*fitted.outcome.quantities, *["observation"] * wanted.observation)
        }
        self._linearise = fitted.linearisation
        self._nested = any(part.nested for part in fitted.parts)
        self._is_map, self._is_large = cells > 0, cells > _LARGE_MAP
        self.weights = [part.weights for part in fitted.parts]
        self.views: list[list[View]] = [[] for _ in fitted.parts]
        #: For each predictor: as mapped, and with all its noise drawn anew.
        self.sources: list[ViewIndex] = []
        self.noisy_sources: list[ViewIndex] = []
        self._terms: list[dict[str, Any]] = [{} for _ in fitted.parts]
        self._designs = {each.fixed_name: each.design.without_rows() for each in fitted.predictors}
        picked = iter(wanted.picked(fitted))
        for number, part in enumerate(fitted.parts):
            for output, predictor in enumerate(part.predictors):
                mapped, noisy = self._views_of(predictor, output, next(picked), wanted, columns)
                self.sources.append(self._register(number, mapped))
                if wanted.observation or wanted.noisy:
                    self.noisy_sources.append(self._register(number, noisy))
            used = {name for view in self.views[number] for name in view.terms | view.fresh}
            whole = OWN in columns or self.outcome.keeps_nugget
            self._terms[number] = {
                name: term for name, term in part.solver.terms.items() if whole or name in used
            }

    def _views_of(
        self,
        predictor: LinearPredictor,
        output: int,
        picked: set[str],
        wanted: Wanted,
        columns: Collection[str],
    ) -> tuple[View, View]:
        everything = frozenset(picked)
        if self.outcome.keeps_nugget:
            return View(output, everything), View(output, everything)
        noise = {each.name for each in predictor.components if _is_noise(each, columns)}
        nuggets = everything & {each.name for each in predictor.components if isinstance(each, Nugget)}
        mapped = everything if wanted.terms is not None or OWN in columns else everything - noise
        return View(output, mapped), View(output, everything - nuggets, nuggets)

    def _register(self, part: int, view: View) -> ViewIndex:
        if view not in self.views[part]:
            self.views[part].append(view)
        return ViewIndex(part, self.views[part].index(view))

    def place(self, rows: Rows) -> Placed:
        """A row is valid where every term in play knows what to make of it."""
        valid = rows.columns[INSIDE].astype(bool) if INSIDE in rows.columns else np.ones(rows.size, bool)
        rows = rows if valid.all() else rows[valid]
        rows = self._linearise(rows) if self._linearise else rows
        features: list[dict[str, np.ndarray]] = [{"rows": np.empty((rows.size, 0))} for _ in self._terms]
        unknown: dict[str, list[Any]] = {}
        for found, terms in zip(features, self._terms):
            for name, term in terms.items():
                if name in self._designs:
                    design = self._designs[name].at(rows.columns, rows.size)
                    unknown |= design.unknown
                    found[name] = term.features_of(design)
                else:
                    found[name] = term.features(rows)
            if self._nested:
                found[IN_FULL] = np.full((rows.size, 1), not self._is_map)
        own = rows.columns[OWN] if OWN in rows.columns else self.outcome.own_rows(rows)
        finite = np.all(
            [np.isfinite(each).all(axis=1) for part in features for each in part.values()], axis=0
        )
        inputs = self.outcome.observation_inputs(rows) if self.observation else np.empty((rows.size, 0))
        if self._at_covariates:
            features[0][KNOWN] = self.outcome.location_inputs(rows)
        valid[valid] = finite
        return Placed(
            valid, [TargetFeatures(each, own)[finite] for each in features], inputs[finite], unknown
        )

    def joint(self, targets: Sequence[TargetFeatures], predictives: Sequence[Sequence[Predictive]]) -> Joint:
        parts = []
        for weights, views, target, mixture in zip(self.weights, self.views, targets, predictives):
            shape = (len(mixture), len(views))
            means, covariances = np.empty((*shape, target.size)), np.empty((*shape, len(views), target.size))
            # All θ work through one chunk before the next, so that they share its distances while in cache.
            step = mixture[0].core.chunk
            found = [means, covariances]
            if isinstance(mixture[0], NestedPredictive):
                found.append(np.empty_like(means))
            for rows in (slice(start, start + step) for start in range(0, target.size, step)):
                chunk = target[rows]
                chunk.memo[SINGLE_PRECISION] = self._is_large and len(mixture) > 1
                for index, each in enumerate(mixture):
                    moments = each.corrected_moments if isinstance(each, NestedPredictive) else each.moments
                    for whole, values in zip(found, moments(chunk, views)):
                        whole[index, ..., rows] = values
            parts.append(PartMoments(weights, [each.theta for each in mixture], *found))
        return Joint(parts, targets[0].features[KNOWN].T if self._at_covariates else None)


def warn_of_unknown(found: Sequence[Mapping[str, list[Any]]]) -> None:
    for name in dict.fromkeys(name for each in found for name in each):
        levels = dict.fromkeys(level for each in found for level in each.get(name, ()))
        warn_from_task(
            f"{name!r} has classes that no observation has ({list_some(levels)}), so the prediction there is "
            "NaN. Merge them with an observed class to fill those cells."
        )
