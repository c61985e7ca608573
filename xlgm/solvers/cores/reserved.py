"""The pairs of nodes whose covariances maps will ask for, beyond those that the fitted rows join."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...linalg.dense import distinct_rows
from ...model.hyperparameters import Theta
from ...model.variables import REGION, Rows
from ..terms.base import MarkovTerm, Stencil
from .pattern import Pairs, pairs_in_rows

if TYPE_CHECKING:
    from .sparse import Nodes

# Beside a Vecchia field, an effect is paired with every node if that adds at most these flops to a factorisation.
_MOST_PAIRED_FLOPS = 5e9


@dataclass(frozen=True, eq=False)
class MapPairs:
    """``example`` is one fitted row, which lends its covariates to made-up rows all over the map."""

    example: Rows
    theta: Theta

    def __call__(self, nodes: Nodes) -> Pairs:
        fields = [term for term in nodes.terms if term.over_space]
        covers = {term: term.cover(len(fields) > 1) for term in fields}
        places = np.hstack([cover.places for cover in covers.values()]).T
        times: dict[str, np.ndarray] = {}
        for cover in covers.values():
            for name, values in cover.times.items():
                times[name] = np.union1d(times.get(name, values), values)
        rows, stencils = self._rows(places[distinct_rows(places)[0]], times), []
        for term, start in zip(nodes.terms, nodes.starts):
            if term in covers:
                features = np.nan_to_num(term.features(rows))
                features[:, -1] = 1
                reached = term.reach(self.theta, features)
                stencils.append(reached._replace(nodes=reached.nodes + start))
        pairs: list[Any] = [pairs_in_rows(Stencil.sum_of(stencils).matrix(nodes.size))]
        if any(term.wide_stencils for term in nodes.terms):
            pairs += [
                np.reshape(np.meshgrid(start + np.arange(term.size), np.arange(nodes.size)), (2, -1))
                for term, start in zip(nodes.terms, nodes.starts)
                if not term.over_space and _is_worth_pairing(term, nodes.size)
            ]
        first, second = map(np.concatenate, zip(*pairs))
        return first, second

    def _rows(self, places: np.ndarray, times: Mapping[str, np.ndarray]) -> Rows:
        """Each place at each time."""
        steps = max(map(len, times.values()), default=1)
        columns = {name: values.repeat(steps * len(places)) for name, values in self.example.columns.items()}
        columns = {name: values for name, values in columns.items() if not name.startswith(REGION)}
        columns |= {name: np.resize(values, steps).repeat(len(places)) for name, values in times.items()}
        x, y = np.tile(places, (steps, 1)).T
        return Rows(len(x), columns, x, y, self.example.crs)


def maps_need_more_pairs(terms: Sequence[MarkovTerm]) -> bool:
    """A single lattice needs none, as its precision already joins the corners of each cell."""
    lattices = sum(term.mesh.copies for term in terms if term.mesh)
    return lattices > 1 or any(term.wide_stencils for term in terms)


def _is_worth_pairing(term: MarkovTerm, nodes: int) -> bool:
    """A map can name a few groups, such as districts, but seldom hundreds."""
    affordable = nodes * term.size * max(term.size, 500) <= _MOST_PAIRED_FLOPS
    return affordable and (not term.grouped or term.size <= 150)
