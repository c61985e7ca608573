"""Blocks as the rows of one system: a predictor for each, one likelihood and one θ."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, suggest
from ..coefficients import coefficient_prior
from ..components import Component, Scales, Spline, hyperparameters_of
from ..components.varying import centred
from ..families import Likelihood
from ..families.stacked import StackedFamily, StackedResponses, prefixed
from ..formula.design import Design
from ..hyperparameters import Hyperparameter
from ..predictor import BLOCK, LinearPredictor, design_on
from ..splines import Host, frozen, with_bases
from ..variables import Rows
from .block import Block
from .checks import freeze_design
from .loadings import loading_name, loadings_of, shared_in
from .observations import Observations


class Member(NamedTuple):
    """A block that is ready to fit. It has lost any rows on which a term is not finite."""

    block: Block
    predictor: LinearPredictor
    #: Those of its own components and of its family.
    hyperparameters: list[Hyperparameter]


def member_of(block: Block, shared: Sequence[Component], missing: str) -> Member:
    """With its design frozen, and its default priors scaled to its own responses."""
    design, data = freeze_design(block.formula, block.data, missing)
    components = tuple(centred(component, [data.rows]) for component in block.components)
    block, prefix, cells = replace(block, data=data, components=components), block.prefix, data.rows.cells
    weights, (level, spread) = block.likelihood.shares(), block.likelihood.typical_predictor()
    weights = weights if cells is None else weights[cells.owners] * cells.shares
    level -= weights @ design.fitted.offset / weights.sum()
    stated, is_curved = _prior_of(block, design), cells is not None and block.family.link_name != "identity"
    prior = coefficient_prior(stated, design.names, design.fitted.matrix, weights, level, spread, is_curved)
    scales = Scales(data.rows.at_cells, spread, weights)
    components = with_bases(_host(block, design), scales)
    own = hyperparameters_of(components, scales)
    own += block.likelihood.hyperparameters()
    shared = shared_in(block, shared)
    predictor = LinearPredictor(
        design=design_on(design, data.rows) if cells else design,
        coefficients=prior,
        components=(*shared, *(replace(part, name=prefix + part.name) for part in components)),
        spread=spread,
        prefix=prefix,
        loadings={part.name: name for part in shared if (name := loading_name(block, part))},
        at_cells=cells is not None,
    )
    return Member(block, predictor, [replace(parameter, name=prefix + parameter.name) for parameter in own])


def _host(block: Block, design: Design) -> Host:
    transformed = block.nonlinear.terms if block.nonlinear else ()
    is_curved = block.data.rows.cells is not None and block.family.link_name != "identity"
    return Host(
        block.data.rows.at_cells, block.data.factors, design, block.components, transformed, is_curved
    )


def with_shared_bases(
    members: Sequence[Member], shared: Sequence[Component]
) -> tuple[list[Member], tuple[Component, ...]]:
    """The members and the shared components, with each shared spline frozen on all the rows that have it."""
    settled = {component.name: component for component in shared}
    for spline in (component for component in shared if isinstance(component, Spline)):
        users = [member for member in members if spline.name in member.predictor.term_names]
        spread = loadings_of(spline, [user.block for user in users], [u.predictor.spread for u in users])[1]
        hosts = [
            _host(block, predictor.design)._replace(components=predictor.components)
            for block, predictor, _ in users
        ]
        scales = Scales(Rows.concatenate([host.rows for host in hosts]), spread)
        settled[spline.name] = frozen(spline, hosts, scales)

    def with_settled(member: Member) -> Member:
        components = tuple(settled.get(part.name, part) for part in member.predictor.components)
        return member._replace(predictor=replace(member.predictor, components=components))

    return list(map(with_settled, members)), tuple(settled.values())


def _scopes(block: Block) -> list[str]:
    """What a key of ``coefficient_prior`` may start with to mean this block, from the least specific."""
    parts = block.name.split(".")
    return list(dict.fromkeys(["", *(f"{part}." for part in parts[::-1]), block.prefix]))


def _flattened(prior: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, setting in prior.items():
        nested = _flattened(setting) if isinstance(setting, Mapping) else None
        flat |= (
            {key: setting} if nested is None else {f"{key}.{name}": value for name, value in nested.items()}
        )
    return flat


def _prior_of(block: Block, design: Design) -> Any:
    """Of several blocks, a key names a coefficient of all that have it, that of one block, or a whole block."""
    if not block.name or not isinstance(block.coefficient_prior, Mapping):
        return block.coefficient_prior
    stated, scopes = _flattened(block.coefficient_prior), _scopes(block)
    whole = next((stated[scope[:-1]] for scope in scopes[:0:-1] if scope[:-1] in stated), None)
    named = {
        name: stated[scope + name] for scope in scopes for name in design.names if scope + name in stated
    }
    return dict.fromkeys(design.names, whole) | named if named else whole


def require_known_coefficients(members: Sequence[Member]) -> None:
    if not members[0].block.name or not isinstance(prior := members[0].block.coefficient_prior, Mapping):
        return
    known = {
        key
        for block, predictor, _ in members
        for scope in _scopes(block)
        for key in (scope[:-1], *(scope + name for name in predictor.coefficients.names))
    }
    for key in (key for key in _flattened(prior) if key not in known):
        names = [name for member in members for name in member.predictor.coefficient_names]
        raise InputError(f"coefficient_prior names {key!r}, which is no coefficient. {suggest(key, names)}")


def centred_in(blocks: Sequence[Block], shared: Sequence[Component]) -> tuple[Component, ...]:
    """The shared components, each `centred` on the rows that have it."""
    return tuple(
        centred(component, [block.data.rows for block in blocks if shared_in(block, [component])])
        for component in shared
    )


def shared_hyperparameters(members: Sequence[Member], shared: Sequence[Component]) -> list[Hyperparameter]:
    """Those of the shared components, each scaled to the rows that have it, and the loadings."""
    hyperparameters: list[Hyperparameter] = []
    loadings: list[Hyperparameter] = []
    for component in shared:
        users = [member for member in members if component.name in member.predictor.term_names]
        if not users:
            continue
        of_component, spread = loadings_of(
            component, [user.block for user in users], [user.predictor.spread for user in users]
        )
        rows = Rows.concatenate([user.block.data.rows.at_cells for user in users])
        scaled = hyperparameters_of(shared, Scales(rows, spread), only=component)
        hyperparameters, loadings = hyperparameters + scaled, loadings + of_component
    return hyperparameters + loadings


def independent_groups(blocks: Sequence[Block], shared: Sequence[Component]) -> list[list[int]]:
    """The numbers of the blocks that are fitted together: all that have a shared component, and each other alone."""
    sharing = [number for number, block in enumerate(blocks) if shared_in(block, shared)]
    alone = [[number] for number in range(len(blocks)) if number not in sharing]
    return sorted([sharing, *alone] if sharing else alone)


def stack(blocks: Sequence[Block], stacked: bool) -> tuple[Observations, Likelihood]:
    """The rows of the blocks that are fitted together. They are ``stacked`` if they have shared components."""
    families = tuple(prefixed(block.family, block.prefix) for block in blocks)
    if not stacked:
        return blocks[0].data, blocks[0].data.likelihood(families[0])
    parts, responses = [], StackedResponses.of([block.likelihood.data for block in blocks])
    located = next((block.data.rows for block in blocks if block.data.rows.x is not None), None)
    for number, rows in enumerate(block.data.rows for block in blocks):
        if rows.x is None and located is not None:
            # No term of this block reads them, but the others' need every row to have a place.
            x, y = (np.resize(np.asarray(axis), rows.size) for axis in (located.x, located.y))
            rows = replace(rows, x=x, y=y, crs=located.crs)
        if (cells := rows.cells) is not None:
            at_cells = cells.rows.with_columns({BLOCK: np.full(cells.rows.size, number)})
            rows = replace(rows, cells=replace(cells, rows=at_cells))
        parts.append(rows.with_columns({BLOCK: np.full(rows.size, number)}))
    rows = Rows.concatenate(parts)
    places = next((block.data.places for block in blocks if block.data.places.grid), blocks[0].data.places)
    data = Observations(places.on(None), {"row": rows.size}, np.arange(rows.size), rows, {}, responses)
    return data, Likelihood(StackedFamily(families), responses)
