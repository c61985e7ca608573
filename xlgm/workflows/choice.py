"""What ``approximation="auto"`` becomes, and how a choice is revised once θ is roughly known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.approximations import (
    KNOTS_AND_TAPER,
    SPDE,
    Approximation,
    FittedSPDE,
    FittedVecchia,
    FullScale,
    Tapered,
    Vecchia,
)
from ..model.components import Besag, Field
from ..model.hyperparameters import Theta
from ..model.observations import Observations
from ..model.predictor import LinearPredictor
from ..solvers.terms.spde import why_no_spde
from .knots import settle
from .lattices import LatticePlanner, suits
from .pilots import field_sites

# Counts of distinct sites. Up to the first, exact is also the fastest. Up to the second it is as fast as many
# neighbours, and up to the third it is affordable.
ALWAYS_EXACT, _SOON_EXACT, _STILL_EXACT = 800, 1_600, 4_000
# Vecchia's approximation replaces any lattice that misses up to the first count, and a poor one up to the second.
_READILY_VECCHIA, _STILL_VECCHIA = 30_000, 200_000
_POOR = 4.0
_NEIGHBOURS = (25, 50, 80)
# A site of a Vecchia field costs as much as this many nodes of a lattice.
_NODES_FOR_A_SITE = 8
# A lattice is not tried where the variance within its cells is a larger share than this of a row's noise.
_MOST_WITHIN_CELLS = 0.25
# The first lattice is only for finding θ roughly.
_FIRST_COARSENING = 1.2
_REFINEMENT = 0.6

Plan = dict[str, str | Approximation]


class _Floor(NamedTuple):
    """The least that "auto" must do, after cheaper choices have missed the exact model."""

    spacing_factor: float = 1.0
    neighbours: int = 0
    exact: bool = False


class Chooser:
    """Plans each field's approximation, given θ and the pseudo-observations' precisions (M, rows)."""

    def __init__(
        self, predictors: Sequence[LinearPredictor], data: Observations, solver: str = "auto"
    ) -> None:
        self._outputs, self._rows, self._iterative = len(predictors), data.rows, solver == "iterative"
        self._planner = LatticePlanner(data.rows, data.places.grid)
        self._fields = [
            [part for part in predictor.components if isinstance(part, Field)] for predictor in predictors
        ]
        fields = [field for own in self._fields for field in own]
        for field in fields:
            if isinstance(field.approximation, SPDE) and (reason := why_no_spde(field)):
                raise InputError(f"{reason}, and {field.name!r} is not one. Use xlgm.Vecchia(), or 'auto'.")
            if self._iterative and not isinstance(field.approximation, SPDE | FittedSPDE):
                _require_markov(field)
        #: The distinct sites, counted once for each predictor that they are coupled with.
        self.sites = len(field_sites(fields, data.rows)[0]) * len(predictors) if fields else 0
        self.automatic = [field.name for field in fields if field.approximation == "auto"]
        self._beside_sparse = any(
            isinstance(part, Besag) for predictor in predictors for part in predictor.components
        ) or any(
            isinstance(field.approximation, SPDE | FittedSPDE | Vecchia | FittedVecchia) for field in fields
        )
        # A taper cannot share a solver with a sparse precision, so one field that has it decides for all.
        self._beside_taper = not self._beside_sparse and any(
            isinstance(field.approximation, FullScale | Tapered) for field in fields
        )
        self._settled: Plan = {}
        self._floor = _Floor()

    @property
    def can_afford_vecchia(self) -> bool:
        return self.sites <= _READILY_VECCHIA and not self._iterative

    def plan(self, theta: Theta, precision: np.ndarray, first: bool = False) -> Plan:
        plan: Plan = {}
        unsuited = False
        for fields, weights in zip(self._fields, precision):
            for field in fields:
                plan[field.name] = asked = self._asked(field, theta)
                if isinstance(asked, SPDE):
                    others = [other for other in fields if other is not field]
                    spacing = self._planner.wanted_spacing(field, others, theta, weights)
                    spacing *= self._floor.spacing_factor * (_FIRST_COARSENING if first else 1)
                    plan[field.name] = lattice = self._planner.plan(
                        field, spacing, theta, weights, self._outputs
                    )
                    if field.name in self.automatic:
                        unsuited |= self._is_unsuited(field, lattice, spacing, theta, weights)
                elif isinstance(asked, FittedSPDE) and asked is not field.approximation:
                    plan[field.name] = self._planner.at_spacing(field, asked.resolution, theta, weights)
        if unsuited or any(isinstance(plan[name], FittedVecchia) for name in self.automatic):
            # Maps of fields of one kind share their tiles.
            neighbours = self._floor.neighbours or _NEIGHBOURS[0]
            plan |= {name: _vecchia(name, neighbours, theta) for name in self.automatic}
        return plan

    def _asked(self, field: Field, theta: Theta) -> str | Approximation:
        """The field's approximation, as far as it can be settled without planning a lattice."""
        asked = field.approximation
        if asked == "auto":
            asked = self._kind_for(field)
        if isinstance(asked, Vecchia):
            return _vecchia(field.name, asked.neighbours, theta)
        if isinstance(asked, SPDE) and asked.resolution is not None:
            return FittedSPDE(asked.resolution, field.practical_range(theta))
        if isinstance(asked, KNOTS_AND_TAPER):
            if field.name not in self._settled:
                self._settled[field.name] = settle(field, asked, self._rows, theta)
            return self._settled[field.name]
        return asked

    def _kind_for(self, field: Field) -> str | Approximation:
        if self._iterative:
            return SPDE()
        if self._floor.exact or self.sites <= ALWAYS_EXACT * math.sqrt(self._outputs):
            return "exact"
        if self._beside_taper:
            return FullScale()
        if self._floor.neighbours or why_no_spde(field):
            return Vecchia(self._floor.neighbours or _NEIGHBOURS[0])
        return SPDE()

    def _is_unsuited(
        self, field: Field, lattice: FittedSPDE, wanted: float, theta: Theta, precision: np.ndarray
    ) -> bool:
        """Whether Vecchia's approximation is plainly better than this lattice, at most ``wanted`` apart."""
        if self._iterative or self.sites > _STILL_VECCHIA:
            return False
        aligned = self._planner.is_aligned(lattice)
        if not aligned and lattice.resolution > 3 * wanted:
            return True
        if not self.can_afford_vecchia:
            return False
        share = (
            0.0 if aligned else self._planner.share_within_cells(field, lattice.resolution, theta, precision)
        )
        cost = self._planner.cost(field, lattice.resolution)
        return share > _MOST_WITHIN_CELLS or cost > _NODES_FOR_A_SITE * self.sites * (3 if field.over else 1)

    def try_harder(self, plan: Plan, miss: float) -> bool:
        """Raise the floor above this plan, whose worst error is ``miss`` times its limit. False if it cannot."""
        choices = [plan[name] for name in self.automatic]
        lattices = [choice for choice in choices if isinstance(choice, FittedSPDE)]
        neighbours = max(
            (choice.neighbours for choice in choices if isinstance(choice, FittedVecchia)), default=0
        )
        if self._iterative or not (lattices or neighbours):
            return False
        floor = self._after_lattice(lattices, miss) if lattices else self._after_vecchia(neighbours, miss)
        self._floor = floor or self._floor
        return floor is not None

    def _after_lattice(self, lattices: Sequence[FittedSPDE], miss: float) -> _Floor | None:
        if self.can_afford_vecchia:
            return _Floor(neighbours=_NEIGHBOURS[0])
        if miss <= 1 or all(map(self._planner.is_aligned, lattices)):
            return None
        if miss > _POOR and self.sites <= _STILL_VECCHIA:
            return _Floor(neighbours=_NEIGHBOURS[0])
        return _Floor(_REFINEMENT) if self._floor.spacing_factor == 1 else None

    def _after_vecchia(self, neighbours: int, miss: float) -> _Floor | None:
        more = [count for count in _NEIGHBOURS if count > neighbours]
        # Beside a sparse core an exact field is dense columns, which cost far more.
        exact = self.sites <= (_SOON_EXACT if self._beside_sparse else _STILL_EXACT)
        if exact and (self.sites <= _SOON_EXACT or len(more) < 2):
            return _Floor(exact=True)
        # The cost grows with the square of the neighbours.
        if more and self.sites * (more[0] / _NEIGHBOURS[0]) ** 2 <= (
            _STILL_VECCHIA if miss > 1 else _READILY_VECCHIA
        ):
            return _Floor(neighbours=more[0])
        return None


def _vecchia(name: str, neighbours: int, theta: Theta) -> FittedVecchia:
    return FittedVecchia(
        neighbours, {key: value for key, value in theta.items() if key.rpartition(".")[0] == name}
    )


def with_plan(predictors: Sequence[LinearPredictor], plan: Plan) -> list[LinearPredictor]:
    return [
        replace(
            predictor,
            components=tuple(
                replace(part, approximation=plan[part.name]) if isinstance(part, Field) else part
                for part in predictor.components
            ),
        )
        for predictor in predictors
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


def revised(old: Plan, new: Plan) -> Plan:
    """The old plan if all its lattices and neighbours still suit, and otherwise the new one."""
    return old if all(_still_suits(old[name], new[name]) for name in old) else new


def _still_suits(old: str | Approximation, new: str | Approximation) -> bool:
    if isinstance(old, FittedSPDE) and isinstance(new, FittedSPDE):
        return suits(old, new)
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
    return parameter == "sd" or 1 / 3 < new / old < 3
