"""What is to be computed at a target's rows: which sums of terms, and which quantities of those."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from ..errors import InputError, list_some, suggest
from ..model.components import Component, Nugget
from ..model.variables import Rows
from ..parallel import warn_from_task
from ..solvers.interface import SINGLE_PRECISION, View
from ..solvers.predictive import Predictive, TargetFeatures
from .arguments import as_levels
from .fitted import Fitted
from .joint import Joint, PartMoments, ViewIndex
from .nested import IN_FULL, NestedPredictive

OBSERVATION = "observation"
FITTED_ROW = "fitted row"
"""The column that gives each target row's position among the fitted rows, or −1."""
KNOWN = "known predictors"
"""The feature that holds the outcome's `location_inputs`, where a quantity reads them."""
INSIDE = "inside the window"
"""The column that marks the rows within the polygons of ``within=``."""
_LARGE_MAP = 10_000


@dataclass(frozen=True)
class Request:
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
        """For each predictor, the full names of the terms that ``terms`` selects."""
        everything = [
            {name.removeprefix(predictor.prefix): name for name in predictor.term_names}
            for predictor in fitted.predictors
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
        return [{full for short, full in names.items() if {short, full} & set(asked)} for names in everything]

    def needs(self, fitted: Fitted, groups: Collection[str], at_observations: bool) -> tuple[list[str], bool]:
        """The variables that a target must have, and whether it needs coordinates. It names these ``groups``."""
        required: list[str] = list(fitted.outcome.observation_variables) if self.observation else []
        required += fitted.outcome.location_variables if self.at_covariates else ()
        # The posterior of a fitted row's nugget depends on all the other terms at that row.
        all_terms, spatial = at_observations or fitted.outcome.finds_own_rows, False
        with_noise = all_terms or self.terms is not None or self.observation or self.noisy
        for predictor, picked in zip(fitted.predictors, self.picked(fitted)):
            if all_terms or predictor.fixed_name in picked:
                required += predictor.design.formula.variables
            for component in predictor.components:
                if all_terms or component.name in picked:
                    spatial |= component.spatial
                    if not _is_noise(component, groups):
                        required += component.variables
                    elif with_noise and component.by:
                        required.append(component.by)
        if fitted.linearisation:
            required = [source for name in required for source in fitted.linearisation.sources(name)]
        return list(dict.fromkeys(required)), spatial


def _is_noise(component: Component, present: Collection[str]) -> bool:
    """Whether it is a nugget, or the effect of a grouping variable that the target lacks."""
    return isinstance(component, Nugget) or (component.group is not None and component.group not in present)


class ValidRows(NamedTuple):
    """The rows of a target at which every term can be evaluated."""

    mask: np.ndarray
    #: Their features, for each part.
    targets: list[TargetFeatures]
    #: The outcome's `observation_inputs` at them, if a new observation is wanted.
    inputs: np.ndarray
    #: By variable, the classes that no observation has, whose rows are not valid.
    unknown: dict[str, list[Any]]


class Estimand:
    """The sums of terms (``views``) that each part computes, and the ``quantities`` that are functions of them.

    It holds no data and no factorisation, so it is small enough to go to every worker.
    """

    def __init__(self, fitted: Fitted, request: Request, columns: Collection[str], cells: int = 0) -> None:
        """``columns`` are the target's. ``cells`` counts a whole map, so that no choice depends on its tiles."""
        self.outcome, self.observation = fitted.outcome, request.observation
        self.quantities = fitted.outcome.with_derived(request.derived, request.at_covariates)
        self._at_covariates = request.at_covariates
        data = fitted.observations
        #: The formula's left side, for each quantity that is on the scale of a transformed variable.
        self._transformed = {name: self.outcome.transformed_response(name, data) for name in self.names}
        self._linearise = fitted.linearisation
        self._nested = [part.nested for part in fitted.parts]
        self._is_map, self._is_large = cells > 0, cells > _LARGE_MAP
        self._weights = [part.weights for part in fitted.parts]
        self._designs = {linear.fixed_name: linear.design.without_rows() for linear in fitted.predictors}
        self.views: list[list[View]] = [[] for _ in fitted.parts]
        #: Each predictor's view: as mapped, and with all its noise drawn anew.
        self.sources: list[ViewIndex] = []
        self.noisy_sources: list[ViewIndex] = []
        self._add_views(fitted, request, columns)
        all_terms = FITTED_ROW in columns or self.outcome.finds_own_rows
        self._terms: list[dict[str, Any]] = []
        for part, views in zip(fitted.parts, self.views):
            terms, used = part.solver.terms, {name for view in views for name in view.terms | view.fresh}
            self._terms.append({name: terms[name] for name in terms if all_terms or name in used})

    def _add_views(self, fitted: Fitted, request: Request, columns: Collection[str]) -> None:
        picked = iter(request.picked(fitted))
        for number, part in enumerate(fitted.parts):
            for output, predictor in enumerate(part.predictors):
                terms = frozenset(next(picked))
                components = () if self.outcome.keeps_nugget else predictor.components
                noise = {component.name for component in components if _is_noise(component, columns)}
                nuggets = terms & noise & {nugget.name for nugget in part.components_of(Nugget)}
                mapped = terms if request.terms is not None or FITTED_ROW in columns else terms - noise
                self.sources.append(self._register(number, View(output, mapped)))
                if request.observation or request.noisy:
                    self.noisy_sources.append(self._register(number, View(output, terms - nuggets, nuggets)))

    def _register(self, part: int, view: View) -> ViewIndex:
        if view not in self.views[part]:
            self.views[part].append(view)
        return ViewIndex(part, self.views[part].index(view))

    @property
    def names(self) -> list[str]:
        """Those of the results: the quantities, then any new observation."""
        return [*self.quantities, *[OBSERVATION] * self.observation]

    def attributes(self, name: str) -> dict[str, str]:
        return {} if name == OBSERVATION else dict(self.quantities[name].attrs)

    def check_thresholds(self, name: str, levels: Sequence[float], named: bool = False) -> None:
        """``named`` says whether the user named the quantity that the thresholds are for."""
        link = self.quantities[name].link if name in self.quantities else None
        if link and (outside := [level for level in levels if not link.bounds[0] <= level <= link.bounds[1]]):
            raise InputError(
                f"The threshold {outside[0]:g} is outside {link.bounds}, the range of {name}. "
                + ("Give a proportion, not a percentage. " if link.bounds[1] == 1 else "")
                + "For the predictor's scale, name that quantity: {'predictor': [...]}."
            )
        if (response := self._transformed[name]) is not None:
            response.check(name, levels, named)

    def one_threshold(self, name: str, threshold: Any) -> float:
        if len(levels := as_levels("threshold", threshold)) != 1:
            raise InputError(f"threshold must be one number, not {threshold!r}.")
        self.check_thresholds(name, levels)
        return levels[0]

    def valid_rows(self, rows: Rows) -> ValidRows:
        valid = rows.columns[INSIDE].astype(bool) if INSIDE in rows.columns else np.ones(rows.size, bool)
        rows = rows if valid.all() else rows[valid]
        rows = self._linearise(rows) if self._linearise else rows
        features: list[dict[str, np.ndarray]] = [{"rows": np.empty((rows.size, 0))} for _ in self._terms]
        unknown: dict[str, list[Any]] = {}
        for by_term, terms in zip(features, self._terms):
            for name, term in terms.items():
                if name in self._designs:
                    design = self._designs[name].at(rows.columns, rows.size)
                    unknown |= design.unknown
                    by_term[name] = term.features_of(design)
                else:
                    by_term[name] = term.features(rows)
            if any(self._nested):
                by_term[IN_FULL] = np.full((rows.size, 1), not self._is_map)
        fitted_row = rows.columns[FITTED_ROW] if FITTED_ROW in rows.columns else self.outcome.own_rows(rows)
        arrays = [array for by_term in features for array in by_term.values()]
        finite = np.all([np.isfinite(array).all(axis=1) for array in arrays], axis=0)
        inputs = self.outcome.observation_inputs(rows) if self.observation else np.empty((rows.size, 0))
        if self._at_covariates:
            features[0][KNOWN] = self.outcome.location_inputs(rows)
        valid[valid] = finite
        targets = [TargetFeatures(by_term, fitted_row)[finite] for by_term in features]
        return ValidRows(valid, targets, inputs[finite], unknown)

    def joint(self, targets: Sequence[TargetFeatures], predictives: Sequence[Sequence[Predictive]]) -> Joint:
        parts = [self._moments(part, targets[part], mixture) for part, mixture in enumerate(predictives)]
        return Joint(parts, targets[0].features[KNOWN].T if self._at_covariates else None)

    def _moments(self, part: int, target: TargetFeatures, mixture: Sequence[Predictive]) -> PartMoments:
        views, nested, step = self.views[part], self._nested[part], mixture[0].core.chunk
        means = np.empty((len(mixture), len(views), target.size))
        covariances = np.empty((len(mixture), len(views), len(views), target.size))
        moments = [means, covariances, np.empty_like(means)] if nested else [means, covariances]
        # All θ work through one chunk before the next, so that they share its distances while in cache.
        for rows in (slice(start, start + step) for start in range(0, target.size, step)):
            chunk = target[rows]
            chunk.memo[SINGLE_PRECISION] = self._is_large and len(mixture) > 1
            for index, point in enumerate(mixture):
                compute = cast(NestedPredictive, point).corrected_moments if nested else point.moments
                for array, values in zip(moments, compute(chunk, views)):
                    array[index, ..., rows] = values
        return PartMoments(self._weights[part], [point.theta for point in mixture], *moments)


def warn_of_unknown(*tiles: Mapping[str, list[Any]]) -> None:
    """Takes `ValidRows.unknown` of each tile, and warns once for each variable."""
    for name in dict.fromkeys(name for tile in tiles for name in tile):
        levels = dict.fromkeys(level for tile in tiles for level in tile.get(name, ()))
        warn_from_task(
            f"{name!r} has classes that no observation has ({list_some(levels)}), so the prediction there is "
            "NaN. Merge them with an observed class to fill those cells."
        )
