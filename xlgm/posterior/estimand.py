"""What is to be computed at a target's rows: which sums of terms, and which quantities of those."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..errors import InputError, list_some, suggest
from ..model.components import Component, Field, Nugget
from ..model.formula.design import Design
from ..model.predictor import LinearPredictor, design_at
from ..model.variables import Rows
from ..parallel import warn_from_task
from ..solvers.assembly import target_of, whole_view
from ..solvers.interface import SINGLE_PRECISION, View
from ..solvers.predictive import Predictive, TargetFeatures
from ..solvers.terms.remainder import COLUMNS as REMAINDER
from .arguments import as_levels
from .fitted import Fitted
from .joint import Joint, PartMoments, ViewIndex
from .linearisation import Linearisation
from .nested import IN_FULL, NestedPredictive
from .thresholds import TransformedResponse

FITTED_ROW = "fitted row"
"""The column that gives each target row's position among the fitted rows, or −1.

Where the predictors are of different blocks, each has its own, whose name adds the predictor's prefix.
"""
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
        if any(block.linearisation and not block.linearisation.additive for block in fitted.by_block):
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
        for predictor, picked, block in zip(fitted.predictors, self.picked(fitted), fitted.by_predictor):
            start = len(required)
            if all_terms or predictor.fixed_name in picked:
                required += predictor.design.formula.variables
            for component in predictor.components:
                if all_terms or component.name in picked:
                    spatial |= component.spatial
                    if not _is_noise(component, groups):
                        required += component.variables
                    elif with_noise and component.by:
                        required.append(component.by)
            if block.linearisation:
                required[start:] = [
                    source for name in required[start:] for source in block.linearisation.sources(name)
                ]
        return list(dict.fromkeys(required)), spatial


def _transformed_response(fitted: Fitted, quantity: str) -> TransformedResponse | None:
    if owner := fitted.outcome.owner_of(quantity):
        fitted, quantity = fitted.responses[owner[0]], owner[1]
    return fitted.outcome.transformed_response(quantity, fitted.observations)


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
    #: Of several blocks, a row is valid if any quantity is. This says which predictors are, as (predictors, rows).
    known: np.ndarray | None = None

    def has(self, outputs: Sequence[int]) -> np.ndarray:
        """Which of the valid rows have these predictors."""
        if self.known is None:
            return np.ones(len(self.inputs), bool)
        return np.logical_and.reduce(self.known[list(outputs)])


class _Terms(NamedTuple):
    """What one predictor needs to make its features."""

    part: int
    terms: Mapping[str, Any]
    fixed_name: str
    design: Design
    linearise: Linearisation | None
    #: Its column of fitted rows; and among stacked blocks, its block and the first of that block's rows.
    column: str
    block: int | None
    start: int


class Estimand:
    """The sums of terms (``views``) that each part computes, and the ``quantities`` that are functions of them.

    It holds no data and no factorisation, so it is small enough to go to every worker.
    """

    def __init__(self, fitted: Fitted, request: Request, columns: Collection[str], cells: int = 0) -> None:
        """``columns`` are the target's. ``cells`` counts a whole map, so that no choice depends on its tiles."""
        self.outcome, self.observation = fitted.outcome, request.observation
        self.quantities = fitted.outcome.with_derived(request.derived, request.at_covariates)
        self._at_covariates = request.at_covariates
        #: What makes each kind of new observation that is wanted.
        self.observers = fitted.outcome.observers(len(fitted.predictors)) if request.observation else {}
        #: The formula's left side, for each quantity that is on the scale of a transformed variable.
        self._transformed = {name: _transformed_response(fitted, name) for name in self.names}
        self._nested = [part.nested for part in fitted.parts]
        self._is_map, self._is_large = cells > 0, cells > _LARGE_MAP
        fields = [field for part in fitted.parts for field in part.components_of(Field)]
        #: Sites just ashore have a prediction, but the cells of a map do not.
        self._waters = {field.name: field.water for field in fields if field.water and self._is_map}
        self._weights = [part.weights for part in fitted.parts]
        self._stacked = [len(part.solver.predictors) * part.solver.is_stacked for part in fitted.parts]
        self._has_blocks = bool(fitted.blocks)
        self.views: list[list[View]] = [[] for _ in fitted.parts]
        #: Each predictor's view: as mapped, and with all its noise drawn anew.
        self.sources: list[ViewIndex] = []
        self.noisy_sources: list[ViewIndex] = []
        self._terms: list[_Terms] = []
        by_predictor = zip(fitted.outputs, request.picked(fitted), fitted.by_predictor)
        for (part, position), picked, block in by_predictor:
            number, predictor = fitted.parts.index(part), part.predictors[position]
            whole = whole_view(predictor, part.solver.terms[predictor.fixed_name].output)
            # Polygons have the remainder of their tangent, and cells do not.
            whole = (
                whole if REMAINDER[0] in columns else whole._replace(terms=frozenset(predictor.term_names))
            )
            names = self._add_views(number, predictor, whole, picked, request, columns)
            terms = {name: term for name, term in part.solver.terms.items() if name in names}
            column = FITTED_ROW + predictor.prefix * self._has_blocks
            rows = column, predictor.block, part.rows_of(predictor).start
            design = predictor.design.without_rows()
            self._terms.append(
                _Terms(number, terms, predictor.fixed_name, design, block.linearisation, *rows)
            )

    def _add_views(
        self,
        part: int,
        predictor: LinearPredictor,
        whole: View,
        picked: set[str],
        request: Request,
        columns: Collection[str],
    ) -> frozenset[str]:
        """Returns the terms whose features are needed."""
        terms = whole.terms if request.terms is None else frozenset(picked)
        components = () if self.outcome.keeps_nugget else predictor.components
        noise = {component.name for component in components if _is_noise(component, columns)}
        nuggets = terms & {component.name for component in components if isinstance(component, Nugget)}
        mapped = terms if request.terms is not None or FITTED_ROW in columns else terms - noise
        self.sources.append(self._register(part, whole._replace(terms=mapped)))
        if is_noisy := request.observation or request.noisy:
            self.noisy_sources.append(
                self._register(part, whole._replace(terms=terms - nuggets, fresh=nuggets))
            )
        return (
            whole.terms
            if FITTED_ROW in columns or self.outcome.finds_own_rows
            else terms
            if is_noisy
            else mapped
        )

    def _register(self, part: int, view: View) -> ViewIndex:
        if view not in self.views[part]:
            self.views[part].append(view)
        return ViewIndex(part, self.views[part].index(view))

    @property
    def names(self) -> list[str]:
        """Those of the results: the quantities, then any new observation."""
        return [*self.quantities, *self.observers]

    def outputs_of(self, name: str) -> tuple[int, ...]:
        return (self.observers[name] if name in self.observers else self.quantities[name]).outputs

    def attributes(self, name: str) -> dict[str, str]:
        return {} if name in self.observers else dict(self.quantities[name].attrs)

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
        features: list[dict[str, np.ndarray]] = [{"rows": np.empty((rows.size, 0))} for _ in self.views]
        unknown: dict[str, list[Any]] = {}
        finite: dict[str, np.ndarray] = {}
        for own in self._terms:
            linearised = own.linearise(rows) if own.linearise else rows
            for name, term in ((name, term) for name, term in own.terms.items() if name not in finite):
                if name == own.fixed_name:
                    unknown |= (design := design_at(own.design, linearised)).unknown
                    values = term.features_of(design)
                else:
                    values = term.features(at := linearised.at_cells if term.at_cells else linearised)
                    unknown |= term.unknown_classes(at)
                features[own.part][name], finite[name] = _made_finite(values)
                if name in self._waters:
                    finite[name] &= self._waters[name].has(rows.at_cells)
                if term.at_cells and rows.cells is not None:
                    finite[name] = np.logical_and.reduceat(finite[name], rows.cells.starts[:-1])
        known = np.ones((len(self._terms), rows.size), bool)
        for of_predictor, own in zip(known, self._terms):
            for name in own.terms:
                of_predictor &= finite[name]
        usable = known.all(axis=0)
        if self._has_blocks:
            usable = np.any([known[list(self.outputs_of(name))].all(axis=0) for name in self.names], axis=0)
        inputs = self.outcome.observation_inputs(rows) if self.observation else np.empty((rows.size, 0))
        if self._at_covariates:
            features[0][KNOWN] = self.outcome.location_inputs(rows)
        targets = []
        for part, (by_term, fitted_row) in enumerate(zip(features, self._fitted_rows(rows, known))):
            if any(self._nested):
                by_term[IN_FULL] = np.full((rows.size, 1), not self._is_map)
            terms = [term for own in self._terms if own.part == part for term in own.terms.values()]
            targets.append(replace(target_of(by_term, terms, rows), fitted_row=fitted_row)[usable])
        valid[valid] = usable
        return ValidRows(
            valid, targets, inputs[usable], unknown, known[:, usable] if self._has_blocks else None
        )

    def _fitted_rows(self, rows: Rows, known: np.ndarray) -> list[np.ndarray | None]:
        """`TargetFeatures.fitted_row` for each part."""
        if FITTED_ROW not in rows.columns:
            return [self.outcome.own_rows(rows)] * len(self.views)
        by_part: list[Any] = [np.full((rows.size, blocks), -1) for blocks in self._stacked]
        for own, is_known in zip(self._terms, known):
            row = rows.columns.get(own.column, rows.columns[FITTED_ROW])
            if own.block is None:
                by_part[own.part] = row
            else:
                by_part[own.part][:, own.block] = np.where(is_known & (row >= 0), row + own.start, -1)
        return by_part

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


def _made_finite(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features with a finite row in place of each that is not, and which rows are their own."""
    if (finite := np.isfinite(features).all(axis=1)).all():
        return features, finite
    return np.where(
        finite[:, None], features, np.nan_to_num(features[finite.argmax()], posinf=0, neginf=0)
    ), finite


def warn_of_unknown(*tiles: Mapping[str, list[Any]]) -> None:
    """Takes `ValidRows.unknown` of each tile, and warns once for each variable."""
    for name in dict.fromkeys(name for tile in tiles for name in tile):
        levels = dict.fromkeys(level for tile in tiles for level in tile.get(name, ()))
        warn_from_task(
            f"{name!r} has classes that no observation has ({list_some(levels)}), so the prediction there is "
            "NaN. Merge them with an observed class to fill those cells."
        )
