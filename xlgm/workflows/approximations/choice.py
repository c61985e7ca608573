"""What ``approximation="auto"`` becomes, and how a choice is revised once θ is roughly known."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...model.approximations import (
    SPDE,
    Approximation,
    FittedSPDE,
    FittedVecchia,
    FullScale,
    KnotsAndTaper,
    Tapered,
    Vecchia,
)
from ...model.blocks.observations import Observations
from ...model.components import Component, Field
from ...model.hyperparameters import Theta
from ...model.predictor import LinearPredictor, by_output, components_in
from ...posterior.accuracy import Accuracy
from ...solvers.terms.spde import why_no_spde
from .barriers import require_barriers_possible
from .knots import settle
from .lattices import LatticePlanner, suits
from .pilots import field_sites
from .varying import range_slope_moved

# Counts of distinct sites, up to which the exact model is the fastest, is as fast as Vecchia's approximation
# with many neighbours, and is still affordable.
ALWAYS_EXACT, _SOON_EXACT, _STILL_EXACT = 800, 1_600, 4_000
# Counts of sites, up to which Vecchia's approximation replaces any lattice whose errors exceed their limits, and
# one whose errors exceed _POOR times their limits.
_READILY_VECCHIA, _STILL_VECCHIA = 30_000, 200_000
_POOR = 4.0
_MOST_PAIRS_A_SITE = 25
# The first count of neighbours is tried only on many sites.
_NEIGHBOURS = (12, 25, 50, 80)
# A site of a Vecchia field costs as much as this many nodes of a lattice: in the search for θ, and in maps.
_NODES_FOR_A_SITE, _NODES_FOR_A_MAPPED_SITE = 8, 30
# A lattice is not tried where the variance within its cells is a larger share than this of a row's noise.
_MOST_WITHIN_CELLS = 0.12
# The first lattice is only for finding θ roughly.
_FIRST_COARSENING = 1.2
# How many times coarser than planned a lattice may stay: in general, and if its errors will be measured.
_COARSEST, _COARSEST_IF_TESTED = 1.25, 1.8
# How often a lattice may be refined, and the share of their limits that each refinement aims its errors at.
_MOST_REFINEMENTS, _AIM = 3, 0.75

Plan = dict[str, str | Approximation]


class LeastChoice(NamedTuple):
    """The least accurate choice that "auto" may still make, after cheaper ones were too far from the exact model."""

    #: By field, the spacing of its lattice.
    spacings: Mapping[str, float] = {}
    refinements: int = 0
    neighbours: int = 0
    exact: bool = False

    def is_above(self, other: LeastChoice) -> bool:
        mine, theirs = ((floor.exact, floor.neighbours, floor.refinements) for floor in (self, other))
        return mine > theirs


class Chooser:
    """Plans each field's approximation, given θ and the pseudo-observations' precisions (M, rows)."""

    def __init__(
        self, predictors: Sequence[LinearPredictor], data: Observations, solver: str = "auto"
    ) -> None:
        require_barriers_possible(predictors, data, solver)
        self._by_output, self._cells = by_output(predictors), data.rows.cells
        self._outputs, self._rows, self._iterative = (
            len(self._by_output),
            data.rows.at_cells,
            solver == "iterative",
        )
        self._planner = LatticePlanner(self._rows, data.places.grid, self._cells)
        components = components_in(predictors)
        fields = [component for component in components if isinstance(component, Field)]
        self._fields = [
            [part for part in components_in(members) if isinstance(part, Field)]
            for members in self._by_output
        ]
        for field in fields:
            if isinstance(field.approximation, SPDE) and (reason := why_no_spde(field)):
                raise InputError(f"{reason}, and {field.name!r} is not one. Use xlgm.Vecchia(), or 'auto'.")
            if self._iterative and not isinstance(field.approximation, SPDE | FittedSPDE):
                _require_markov(field)
        #: The distinct sites, counted once for each predictor that they are coupled with.
        self.sites = len(field_sites(fields, self._rows)[0]) * self._outputs if fields else 0
        # A polygon links all its cells, so that a sparse precision on them is no longer sparse.
        pairs = 0.0 if self._cells is None else float(np.square(self._cells.counts, dtype=float).sum())
        self._has_large_polygons = pairs > _MOST_PAIRS_A_SITE * self._rows.size
        self.automatic = [field.name for field in fields if field.approximation == "auto"]
        self._beside_sparse = any(component.is_markov for component in components)
        # A taper cannot share a solver with a sparse precision, so one field that has it decides for all.
        self._beside_taper = not self._beside_sparse and any(
            isinstance(field.approximation, FullScale | Tapered) for field in fields
        )
        self._settled: Plan = {}
        self._by_name = {field.name: field for field in fields}
        few = self.sites <= _STILL_EXACT or any(field.over for field in fields)
        self._neighbours = _NEIGHBOURS[1:] if few else _NEIGHBOURS

    @property
    def can_afford_vecchia(self) -> bool:
        return self.sites <= _READILY_VECCHIA and not (self._iterative or self._has_large_polygons)

    def _information(self, field: Field, output: int, theta: Theta, precision: np.ndarray) -> np.ndarray:
        """The data's precision for the field at each row or cell."""
        if self._cells is not None:
            precision = precision[self._cells.owners] * np.abs(self._cells.slopes)
        if (members := self._by_output[output])[0].block is None:
            return precision
        loadings = np.zeros(len(precision))
        for member in (member for member in members if field.name in member.term_names):
            loadings[member.own_rows(self._rows)] = theta.get(member.loadings.get(field.name, ""), 1.0)
        # A precision of exactly zero would be taken for an event of a point pattern.
        return precision * np.maximum(loadings**2, 1e-12)

    def plan(
        self, theta: Theta, precision: np.ndarray, floor: LeastChoice, first: bool = False, maps: bool = False
    ) -> Plan:
        """With ``maps`` the automatic lattices are fit for maps, and otherwise only for finding θ."""
        plan: Plan = {}
        unsuited = False
        for output, fields in enumerate(self._fields):
            for field in fields:
                plan[field.name] = asked = self._asked(field, theta, floor)
                if not isinstance(asked, SPDE):
                    continue
                automatic = field.name in self.automatic
                weights = self._information(field, output, theta, precision[output])
                spacing = asked.resolution or floor.spacings.get(field.name)
                if spacing is None:
                    others = [other for other in fields if other is not field]
                    wanted = self._planner.wanted_spacing(field, others, theta, weights)
                    wanted *= _FIRST_COARSENING if first else 1
                    spacing = self._planner.affordable(field, wanted, theta, self._outputs)
                    unsuited |= automatic and self._is_unsuited(field, spacing, wanted, theta, weights)
                if automatic and (self._iterative or not maps):
                    plan[field.name] = self._planner.for_theta(field, spacing, theta)
                else:
                    plan[field.name] = self._planner.for_maps(field, spacing, theta, weights, automatic)
        if unsuited or any(isinstance(plan[name], FittedVecchia) for name in self.automatic):
            # All automatic fields follow, since a Vecchia field beside a lattice is costly to map.
            neighbours = floor.neighbours or self._neighbours[0]
            plan |= {name: _vecchia(name, neighbours, theta) for name in self.automatic}
        return plan

    def _asked(self, field: Field, theta: Theta, floor: LeastChoice) -> str | Approximation:
        """The field's approximation, as far as it can be settled without planning a lattice."""
        asked = self._kind_for(field, floor) if field.approximation == "auto" else field.approximation
        if isinstance(asked, Vecchia):
            return _vecchia(field.name, asked.neighbours, theta)
        if isinstance(asked, KnotsAndTaper):
            if field.name not in self._settled:
                self._settled[field.name] = settle(field, asked, self._rows, theta)
            return self._settled[field.name]
        return asked

    def _kind_for(self, field: Field, floor: LeastChoice) -> str | Approximation:
        if self._iterative:
            return SPDE()
        if floor.exact or self.sites <= ALWAYS_EXACT * math.sqrt(self._outputs):
            return "exact"
        if self._beside_taper:
            return FullScale()
        if floor.neighbours or why_no_spde(field):
            return Vecchia(floor.neighbours or self._neighbours[0])
        return SPDE()

    def _is_unsuited(
        self, field: Field, spacing: float, wanted: float, theta: Theta, precision: np.ndarray
    ) -> bool:
        """Whether Vecchia's approximation is plainly better than a lattice that should be ``wanted`` apart."""
        if self._iterative or self._has_large_polygons or self.sites > _STILL_VECCHIA:
            return False
        aligned = self._planner.is_aligned(spacing)
        if not aligned and spacing > 3 * wanted:
            return True
        share = 0.0 if aligned else self._planner.share_within_cells(field, spacing, theta, precision)
        worse = share > _MOST_WITHIN_CELLS or self._is_costly(field, spacing, False)
        return self.can_afford_vecchia and worse

    def _is_costly(self, field: Field, spacing: float, maps: bool) -> bool:
        """Whether the lattice costs more than Vecchia's approximation would."""
        nodes_for_a_site = _NODES_FOR_A_MAPPED_SITE if maps else _NODES_FOR_A_SITE
        return self._planner.cost(field, spacing) > nodes_for_a_site * self.sites * (3 if field.over else 1)

    def revised(self, old: Plan, new: Plan, tested: bool) -> Plan:
        """The old plan if all its lattices and neighbours still suit, and otherwise the new one."""
        for name, choice in old.items():
            lenient = tested and name in self.automatic and not self._iterative
            if isinstance(better := new[name], FittedSPDE) and self._planner.is_aligned(better.resolution):
                lenient = False
            if not _still_suits(choice, better, _COARSEST_IF_TESTED if lenient else _COARSEST):
                return new
            if range_slope_moved(self._by_name[name], self._rows, choice, better):
                return new
        return old

    def higher(
        self, floor: LeastChoice, plan: Plan, theta: Theta, accuracy: Accuracy, maps: bool
    ) -> LeastChoice | None:
        """The next floor for a plan whose errors in ``maps`` or in θ are too large; None if none is affordable."""
        choices = {name: plan[name] for name in self.automatic}
        lattices = {name: choice for name, choice in choices.items() if isinstance(choice, FittedSPDE)}
        counts = [choice.neighbours for choice in choices.values() if isinstance(choice, FittedVecchia)]
        worst_error = accuracy.worst
        if self._iterative or not (lattices or counts):
            return None
        if counts:
            return self._after_vecchia(counts[0], worst_error)
        spacings = {
            name: self._finer(self._by_name[name], lattice.resolution, theta, accuracy)
            for name, lattice in lattices.items()
        }
        finer = floor.refinements < _MOST_REFINEMENTS and any(
            spacings[name] < 0.95 * lattice.resolution for name, lattice in lattices.items()
        )
        costly = any(
            self._is_costly(self._by_name[name], spacing, maps) for name, spacing in spacings.items()
        )
        if self.can_afford_vecchia and (costly or not finer):
            return LeastChoice(neighbours=self._neighbours[0])
        if finer:
            return LeastChoice(spacings, floor.refinements + 1)
        aligned = all(map(self._planner.is_aligned, spacings.values()))
        poor = (
            worst_error > _POOR and self.sites <= _STILL_VECCHIA and not (aligned or self._has_large_polygons)
        )
        return LeastChoice(neighbours=self._neighbours[0]) if poor else None

    def _finer(self, field: Field, spacing: float, theta: Theta, accuracy: Accuracy) -> float:
        """The spacing that should meet the limits, as each kind of error falls with some power of it."""
        of_means = min(field.smoothness or 1, 1) + 0.75
        powers = {"means": of_means, "sds": 1.3, "parameters": 1.8, "evidence": 1.5}
        factors = [
            (_AIM / max(accuracy.shares.get(name, 0), 1e-9)) ** (1 / power) for name, power in powers.items()
        ]
        wanted = spacing * min(*factors, 0.88)
        return min(spacing, self._planner.affordable(field, wanted, theta, self._outputs, refining=True))

    def _after_vecchia(self, neighbours: int, worst_error: float) -> LeastChoice | None:
        more = [count for count in self._neighbours if count > neighbours]
        # Beside a sparse core an exact field is dense columns, which cost far more.
        exact = self.sites <= (_SOON_EXACT if self._beside_sparse else _STILL_EXACT)
        if exact and (self.sites <= _SOON_EXACT or len(more) < 2 or worst_error > _POOR):
            return LeastChoice(exact=True)
        # The cost grows with the square of the neighbours.
        most_sites = _STILL_VECCHIA if worst_error > 1 else _READILY_VECCHIA
        if more and self.sites * (more[0] / 25) ** 2 <= most_sites:
            return LeastChoice(neighbours=more[0])
        return None


def _vecchia(name: str, neighbours: int, theta: Theta) -> FittedVecchia:
    of_field = {key: value for key, value in theta.items() if key.rpartition(".")[0] == name}
    return FittedVecchia(neighbours, of_field)


def with_plan(predictors: Sequence[LinearPredictor], plan: Plan) -> list[LinearPredictor]:
    def planned(part: Component) -> Component:
        return replace(part, approximation=plan[part.name]) if isinstance(part, Field) else part

    return [
        replace(predictor, components=tuple(map(planned, predictor.components))) for predictor in predictors
    ]


def _require_markov(field: Field) -> None:
    reason = why_no_spde(field) if field.approximation == "auto" else f"it has {field.approximation!r}"
    if reason:
        raise InputError(
            f"solver='iterative' takes {field.name!r} only in SPDE form, but {reason}. "
            "Leave the solver at 'auto'."
        )


def is_settled(plan: Plan) -> bool:
    """Whether nothing in the plan depends on θ."""
    return not any(isinstance(choice, FittedSPDE | FittedVecchia) for choice in plan.values())


def _still_suits(old: str | Approximation, new: str | Approximation, coarsest: float) -> bool:
    if isinstance(old, FittedSPDE) and isinstance(new, FittedSPDE):
        return suits(old, new, coarsest)
    if isinstance(old, FittedVecchia) and isinstance(new, FittedVecchia):
        return old.neighbours == new.neighbours and all(
            _is_near(name.rpartition(".")[2], value, new.theta[name]) for name, value in old.theta.items()
        )
    return old == new


def _is_near(parameter: str, old: float, new: float) -> bool:
    """Whether the two values of a field's hyperparameter choose much the same neighbours."""
    if parameter == "rho":
        old, new = (-math.log(float(np.clip(abs(rho), 1e-3, 1 - 1e-12))) for rho in (old, new))
    if parameter.startswith("anisotropy"):
        return abs(new - old) < 0.2
    return parameter in ("sd", "sd_slope", "range_slope") or 1 / 3 < new / old < 3
