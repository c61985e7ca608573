"""A block's rows, domain, formulas and designs: to their records, and back."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, list_some
from ..geo.domains import Curvilinear, Domain, Grid, Regions, Sites
from ..model.blocks.block import Block, Presence
from ..model.blocks.footprints import Footprint
from ..model.blocks.observations import Observations
from ..model.cells import Cells
from ..model.families import Delta, Responses
from ..model.formula.design import Design
from ..model.formula.parsing import DIALECT_KEY, Formula, parse_formula
from ..model.formula.stored_design import StoredDesign, freeze, require_harmless
from ..model.nonlinear import BoundNonLinear, LinearisedDesign, NonLinear
from ..model.places import Places
from ..model.predictor import design_at
from ..model.variables import Rows
from .record import Record

#: The entries of a block that declares no model, as that of the Smooth step's groups does not.
UNDECLARED: Mapping[str, Any] = {
    "name": "",
    "footprint": Footprint(),
    "formula": None,
    "family": None,
    "nonlinear": None,
    "coefficient_prior": None,
    "components": [],
    "loadings": {},
}


def block_record(
    data: Observations, designs: Sequence[tuple[Design, Observations]], dataset: int = 0
) -> Record:
    """Rows that were read from the record's Dataset at the position ``dataset``. See also `with_declarations`.

    Each of the ``designs`` comes with the rows that it was frozen on.
    """
    rows = Record(
        "rows",
        sizes=data.sizes,
        index=data.index,
        columns=data.rows.columns,
        x=data.rows.x,
        y=data.rows.y,
        factors={name: list(order) for name, order in data.factors.items()},
        left_out=data.left_out or {},
    )
    if (cells := data.rows.cells) is not None:
        at = {"columns": cells.rows.columns, "x": cells.rows.x, "y": cells.rows.y}
        rows["cells"] = Record("cells", starts=cells.starts, weights=cells.weights, slopes=cells.slopes, **at)
    raster = data.places.grid
    own = {} if isinstance(raster, Grid | Curvilinear | None) else {"own_raster": domain_record(raster)}
    return Record(
        "block",
        **UNDECLARED,
        **own,
        dataset=dataset,
        domain=domain_record(data.places.domain),
        rows=rows,
        responses=data.responses and _responses_record(data.responses),
        weights=data.responses and data.responses.weight,
        designs=[_design_record(*design) for design in designs],
    )


def _responses_record(responses: Responses) -> Record:
    censored = {} if responses.censoring is None else {"censoring": responses.censoring}
    return Record("responses", values=responses.value, sizes=responses.size, **censored)


def _responses_from(block: Record) -> Responses | None:
    if (record := block["responses"]) is None:
        return None
    return Responses(
        record["values"], record["sizes"], weight=block.get("weights"), censoring=record.get("censoring")
    )


def with_declarations(record: Record, block: Block) -> Record:
    """A `block_record` with the model that the user declared for it."""
    if (presence := block.presence) is not None:
        is_stated = isinstance(block.family, Delta) and block.family.formula is not None
        formula = formula_record(presence.formula) if is_stated else None
        own = Record(
            "presence", formula=formula, components=list(presence.components), loadings=presence.loadings
        )
        record = record.updated(presence=own)
    return record.updated(
        name=block.name,
        footprint=block.footprint,
        formula=formula_record(block.formula),
        family=block.family,
        nonlinear=block.nonlinear and _nonlinear_record(block.nonlinear),
        coefficient_prior=block.coefficient_prior,
        components=list(block.components),
        loadings=block.loadings,
    )


def block_from(record: Record, data: Observations, functions: Mapping[str, Any]) -> Block:
    formula, presence = formula_from(record["formula"], functions), None
    if (own := record.get("presence")) is not None:
        stated = own["formula"] and formula_from(own["formula"], functions)
        presence = Presence.of(formula, stated, tuple(own["components"]), own["loadings"])
    return Block(
        formula=formula,
        family=record["family"],
        data=data,
        footprint=record["footprint"],
        components=tuple(record["components"]),
        coefficient_prior=record["coefficient_prior"],
        name=record["name"],
        loadings=record["loadings"],
        nonlinear=record["nonlinear"] and nonlinear_from(record["nonlinear"], functions),
        presence=presence,
    )


def observations_from(
    block: Record, datasets: Sequence[xr.Dataset], frame: xr.Dataset | None = None
) -> Observations:
    """The rows of a joint model are in the CRS of its ``frame``."""
    places, rows = Places.of(datasets[block["dataset"]]), block["rows"]
    if "own_raster" in block:
        _find_domain(block["own_raster"], places)
    crs, cells = places.crs if frame is None else Places.of(frame).crs, None
    if (at := rows.get("cells")) is not None:
        at_cells = Rows(len(at["weights"]), at["columns"], at["x"], at["y"], crs)
        cells = Cells(at_cells, at["starts"], at["weights"], at["slopes"])
    return Observations(
        places=places.on(_find_domain(block["domain"], places)),
        sizes=rows["sizes"],
        index=rows["index"],
        rows=Rows(len(rows["index"]), rows["columns"], rows["x"], rows["y"], crs, cells),
        factors=rows["factors"],
        responses=_responses_from(block),
        left_out=rows["left_out"],
    )


def domain_record(domain: Domain | None) -> Record:
    if domain is None or not domain.dims:
        return Record("domain_none", dims=[])
    if domain.has_cells:
        kind = "domain_grid" if isinstance(domain, Grid) else "domain_curvilinear"
    elif isinstance(domain, Regions):
        kind = "domain_regions"
    else:
        kind = "domain_sites" if isinstance(domain, Sites) else "domain_other"
    return Record(kind, dims=list(domain.dims))


def _find_domain(record: Record, places: Places) -> Domain | None:
    if record.kind == "domain_none":
        return None
    for domain in places.domains:
        if list(domain.dims) == record["dims"] and domain_record(domain).kind == record.kind:
            return domain
    raise InputError(
        f"The fit's Dataset has no domain of the stored kind along {list_some(record['dims'])}. "
        "If a class of your own defines that domain, import it before loading."
    )


def formula_record(formula: Formula) -> Record:
    try:
        require_harmless(formula)
    except InputError as error:
        raise InputError(f"This fit could not be loaded again, so it is not saved. {error}") from error
    return Record(
        "formula",
        text=formula.text,
        dialect=formula.dialect,
        variables=[*formula.response_variables, *formula.variables],
        constants={name: value for name, value in formula.context.items() if not callable(value)},
        functions=[name for name, value in formula.context.items() if callable(value)],
    )


def formula_from(record: Record, functions: Mapping[str, Any]) -> Formula:
    scope = {**record["constants"], **_require_functions(record["functions"], functions)}
    scope[DIALECT_KEY] = record["dialect"]
    formula = parse_formula(record["text"], record["variables"], scope=scope)
    require_harmless(formula)
    return formula


def _require_functions(names: list[str], functions: Mapping[str, Any]) -> dict[str, Any]:
    if lacking := [name for name in names if not callable(functions.get(name))]:
        raise InputError(
            f"The fit uses your own {list_some(lacking)}, and code is not stored. "
            f"Pass functions={{{lacking[0]!r}: ...}} to xlgm.load."
        )
    return {name: functions[name] for name in names}


def _design_record(design: Design, data: Observations) -> Record:
    point, checks = None, _column_moments(design)
    if isinstance(design, LinearisedDesign):
        point, design = design.point, design.base
    formula, frozen = design.formula, None
    record = formula_record(formula)
    if formula.variables:
        factors = {name: order for name, order in data.factors.items() if name in formula.variables}
        frozen = json.dumps(freeze(formula, data.rows.at_cells.columns, data.rows.at_cells.size, factors))
    return Record(
        "design", formula=record, frozen=frozen, names=design.names, linearised_at=point, checks=checks
    )


def design_from(
    record: Record,
    data: Observations,
    nonlinear: BoundNonLinear | None,
    spread: float,
    formula: Formula,
) -> Design:
    rows = data.rows
    if record["frozen"] is None:
        design = Design(formula, rows.columns, rows.size, data.factors)
    else:
        design = StoredDesign(formula, record["frozen"])
    design.fitted = design_at(design, rows)
    if design.names != record["names"]:
        raise InputError(
            f"The formula now gives {list_some(design.names)}, and gave {list_some(record['names'])} when saved."
        )
    if nonlinear is not None:
        design = LinearisedDesign(design, nonlinear, record["linearised_at"], spread)
        design.fitted = design.at(rows.columns, rows.size)
    moments = _column_moments(design)
    if not (np.abs(moments - record["checks"]) <= 1e-6 * np.abs(moments).sum(axis=0) + 1e-9).all():
        raise InputError(
            "The functions given to xlgm.load do not give the values that they gave when the fit was saved."
        )
    return design


def _column_moments(design: Design) -> np.ndarray:
    """The means and sds of the columns and the offset. They show whether the user's functions have changed."""
    columns = np.column_stack([design.fitted.matrix, design.fitted.offset])
    return np.array([columns.mean(axis=0), columns.std(axis=0)])


def _nonlinear_record(nonlinear: BoundNonLinear) -> Record:
    return Record(
        "nonlinear",
        function=_name_of(nonlinear.declared.function, "predictor"),
        jacobian=_name_of(nonlinear.declared.jacobian, "jacobian"),
        coefficients=nonlinear.declared.priors,
        terms=list(nonlinear.terms),
        variables=list(nonlinear.variables),
    )


def _name_of(function: Any, otherwise: str) -> str:
    """A user's callable may have no name, as a partial has none, or one that is no identifier, as a lambda has."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else otherwise


def nonlinear_from(record: Record, functions: Mapping[str, Any]) -> BoundNonLinear:
    (function,) = _require_functions([record["function"]], functions).values()
    declared = NonLinear(function, record["coefficients"], jacobian=functions.get(record["jacobian"]))
    return BoundNonLinear(declared, tuple(record["terms"]), tuple(record["variables"]))
