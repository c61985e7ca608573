"""``ds.lgm.fit`` and ``ds.lgm.fit_joint``: validate, read, solve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from ..errors import InputError, list_some, require_choice
from ..model.blocks.agreement import check_agreement, in_crs
from ..model.blocks.block import Block, Presence, read_block
from ..model.blocks.checks import require_in_regions
from ..model.blocks.loadings import require_identified
from ..model.blocks.polygons import is_at_cells, read_polygons
from ..model.blocks.two_parts import parts_of
from ..model.blocks.weights import weighted
from ..model.components import BYM2, FIXED, Areal, Component, Matern, Nugget, as_components
from ..model.families import Binomial, Family, Poisson, as_family
from ..model.families.delta import Delta
from ..model.families.derivative_check import warn_of_wrong_derivatives
from ..model.families.point_process import PointProcess
from ..model.formula.parsing import Formula, parse_formula
from ..model.joint import Response, split_latent
from ..model.nonlinear import NonLinear
from ..model.places import Places
from ..model.regions import with_regions
from ..model.variables import snapshot
from ..posterior.posterior import Posterior
from .model import Model
from .options import Options
from .report import as_posterior


def fit(
    ds: xr.Dataset, response: Response, coefficient_prior: Any, missing: str, options: Options
) -> Posterior:
    require_choice("missing", missing, ("raise", "drop"))
    block = replace(_read(snapshot(ds), response, (), True, missing), coefficient_prior=coefficient_prior)
    return as_posterior(Model((block,), (), missing, options).fit())


def fit_joint(
    ds: xr.Dataset, responses: Any, shared: Any, coefficient_prior: Any, missing: str, options: Options
) -> Posterior:
    require_choice("missing", missing, ("raise", "drop"))
    shared, frame = as_components([Matern()] if shared is None else shared), snapshot(ds)
    _require_responses(responses, shared)
    if any(isinstance(part, Areal) or (isinstance(part, Matern) and part.water) for part in shared):
        shared = _settled(shared, frame, list(responses.values()))
    blocks: list[Block] = []
    for name, response in responses.items():
        own = frame if response.data is None else snapshot(response.data)
        response = replace(response, latent=()) if response.latent is None else response
        try:
            block = in_crs(_read(own, response, shared, not blocks, missing), Places.of(frame).crs)
        except InputError as error:
            raise type(error)(f"In the response {name!r}: {error}") from error
        blocks.append(replace(block, name=name, coefficient_prior=coefficient_prior))
    require_identified([part for block in blocks for part in parts_of(block)], shared)
    check_agreement(blocks, shared)
    return as_posterior(Model(tuple(blocks), shared, missing, options, frame).fit())


def _require_responses(responses: Any, shared: Sequence[Component]) -> None:
    if not (
        isinstance(responses, Mapping)
        and responses
        and all(isinstance(r, Response) for r in responses.values())
    ):
        raise InputError(
            "fit_joint takes responses by name, as in {'zinc': xlgm.Response('np.log(zinc) ~ dist'), 'lead': ...}, "
            f"not {responses!r:.80}."
        )
    taken = [FIXED, "family", *(component.name for component in shared)]
    if bad := [
        name for name in responses if not isinstance(name, str) or not name or "." in name or name in taken
    ]:
        raise InputError(
            f"A response cannot be named {list_some(bad)}. It needs text with no dot, and none of {list_some(taken)}."
        )
    if any(isinstance(component, Nugget) for component in shared):
        raise InputError(
            "A Nugget is independent for each observation, so responses cannot share it. Put it in a response's own "
            "latent=, or share xlgm.IID(variable) with a variable that labels the places."
        )


def _read(
    ds: xr.Dataset, response: Response, shared: Sequence[Component], is_first: bool, missing: str
) -> Block:
    """A response's rows, with all that was declared for it but its name and the coefficients' prior."""
    if not isinstance(response.predictor, NonLinear | None):
        raise InputError(
            f"predictor= takes xlgm.NonLinear(function, coefficients), not {response.predictor!r}."
        )
    (places, formula), family = _places_of(ds, response), as_family(response.family)
    latent = response.latent
    latent = _default_latent(places, formula, family, response.population) if latent is None else latent
    own, loadings = split_latent(latent, shared, is_first)
    own = with_regions(own, places)
    nonlinear = None if response.predictor is None else response.predictor.bind(own, places.names)
    presence = _presence(family, formula, latent, shared, places) if isinstance(family, Delta) else None

    variables, components = formula.variables + (nonlinear.variables if nonlinear else ()), list(own)
    for part in (Presence(formula, (), loadings), *filter(None, [presence])):
        variables += part.formula.variables
        components += [
            *part.components,
            *(component for component in shared if part.loadings[component.name] != 0),
        ]
    terms = formula.terms + (presence.formula.terms if presence else ())
    needed = replace(formula, variables=tuple(dict.fromkeys(variables)), terms=terms)
    at_cells = is_at_cells(places, needed, components, response.population)
    if sum(map(bool, (at_cells, nonlinear, presence))) > 1:
        raise InputError(
            "A response can have only one of these: a NonLinear predictor, the family Delta, and polygons that are "
            "fitted at the cells (as they are with a field, a gridded covariate or population=)."
        )
    if at_cells:
        block = read_polygons(ds, needed, family, components, response.population, missing)
    else:
        block = read_block(family, ds, needed, components, missing)
        block = replace(block, data=require_in_regions(block.data, components, missing))
    block = block if response.weights is None else weighted(block, response.weights, missing)
    block = replace(
        block, formula=formula, components=own, loadings=loadings, nonlinear=nonlinear, presence=presence
    )
    if block.family.is_users_own:
        warn_of_wrong_derivatives(block.likelihood)
    return block


def _default_latent(
    places: Places, formula: Formula, family: Family, population: str | None
) -> list[Component]:
    if not is_at_cells(places, formula, (), population):
        return [BYM2() if places.in_regions else Matern()]
    # These families have no spread of their own, so a field alone would have to match every count.
    return [Matern(), Nugget()] if isinstance(family.uncensored, Poisson | Binomial) else [Matern()]


def _settled(
    shared: Sequence[Component], frame: xr.Dataset, responses: Sequence[Response]
) -> tuple[Component, ...]:
    """Shared components lie on the fitted Dataset's regions, or else on those of the first response that has any."""
    seen = [
        _places_of(frame if response.data is None else response.data, response)[0] for response in responses
    ]
    own = [places for places, response in zip(seen, responses) if response.data is None]
    places = [*sorted(own, key=lambda places: not places.in_regions), Places.of(frame), *seen]
    return with_regions(shared, next((found for found in places if found.regions), places[0]))


def _places_of(ds: xr.Dataset, response: Response) -> tuple[Places, Formula]:
    """The Dataset as its response sees it."""
    places = Places.of(ds)
    formula = parse_formula(response.formula, places.names)
    if formula.response_variables and not isinstance(as_family(response.family), PointProcess):
        places = places.where_lies(formula.response_variables[0])
    return places, formula


def _presence(
    family: Delta, formula: Formula, latent: Any, shared: Sequence[Component], places: Places
) -> Presence:
    """Its loadings are estimated unless they are 0, since it is on another scale than the positive part."""
    own, loadings = split_latent(latent if family.latent is None else family.latent, shared, False)
    if family.latent is None:
        loadings = {name: 0.0 if loading == 0 else None for name, loading in loadings.items()}
    stated = None if family.formula is None else parse_formula(family.formula, places.names)
    if stated and stated.response is not None and stated.response != formula.response:
        raise InputError(
            f"Delta's formula is for presence, and needs no response: write '~{stated.text.partition('~')[2]}'."
        )
    return Presence.of(formula, stated, with_regions(own, places), loadings)
