"""The model that a Dataset of Max-step estimates carries, as JSON text in its attributes.

The JSON's keys are a stored format, which docs/max-step.md lists.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..caching import cached_property
from ..errors import InputError, list_some, warn
from .families import FAMILIES, Censored, Family, Responses
from .families.custom import CustomFamily, code_not_stored
from .families.group_parameters import GroupParameters
from .formula.design import Columns
from .formula.parsing import DIALECT_KEY, Formula, parse_formula
from .formula.stored_design import StoredDesign, decode, encode, require_harmless
from .variables import Rows

MODEL_ATTRIBUTE = "xlgm_max_step"
#: The coordinate that holds the frozen design's JSON, as bytes, when it is learnt from lazy covariates.
DESIGN_VARIABLE = "frozen_design"
PARAMETER_DIMS = ("parameter", "other_parameter")
DEPENDENCE_CHOICES = ("auto", "none")
_VERSION = 1

# Code is never stored. This process remembers the functions and formulas that it has fitted, so that reading
# their estimates needs no `functions=`.
_FUNCTIONS_SEEN: dict[str, dict[str, Any]] = {}
_FORMULAS_SEEN: set[str] = set()


def describe_model(formula: Formula, family: Family | CustomFamily, details: Mapping[str, Any]) -> str:
    """The text of `MODEL_ATTRIBUTE`, which ends with the Max step's ``details``."""
    functions = {name: value for name, value in formula.context.items() if callable(value)}
    constants = {name: value for name, value in formula.context.items() if name not in functions}
    if isinstance(family, CustomFamily):
        functions[family.name] = family
    token = next((token for token, seen in _FUNCTIONS_SEEN.items() if seen == functions), uuid.uuid4().hex)
    if functions:
        _FUNCTIONS_SEEN[token] = functions
    _FORMULAS_SEEN.add(formula.text)
    record = {
        "version": _VERSION,
        "formula": formula.text,
        "dialect": formula.dialect,
        "response": formula.response_variables,
        "covariates": formula.variables,
        "constants": encode(constants),
        "functions": list(functions),
        "functions_token": token if functions else None,
        "family": _family_record(family),
    }
    return json.dumps({**record, **details})


def _family_record(family: Family | CustomFamily) -> dict[str, Any]:
    if isinstance(family, Family):
        arguments = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in family.arguments.items()
        }
        if isinstance(family, Censored):
            limits = {side: arguments[side] for side in ("below", "above")}
            return _family_record(family.wrapped) | {"censored": limits}
        return {"name": family.name, "arguments": arguments}
    return {
        "custom": True,
        "name": family.name,
        "parameters": family.parameters,
        "size": float(family.size) if isinstance(family.size, Real) else family.size,
        "discrete": bool(family.discrete),
    }


def _read_family(record: Mapping[str, Any], functions: Mapping[str, Any]) -> Family | CustomFamily:
    name = record["name"]
    if not record.get("custom"):
        if name not in FAMILIES:
            raise InputError(
                f"The estimates were made with the family {name!r}, which is not defined. If it is your own, "
                "import its class first."
            )
        family = FAMILIES[name](**record["arguments"])
        return Censored(family, **record["censored"]) if "censored" in record else family
    given, parameters = functions.get(name), record["parameters"]
    if not isinstance(given, CustomFamily):
        size, discrete = record["size"], record["discrete"]
        return CustomFamily(code_not_stored, parameters, size=size, discrete=discrete, name=name)
    if list(given.parameters) != list(parameters):
        raise InputError(f"The estimates have the parameters {parameters}, unlike {given!r}.")
    return given


class InfluenceRecord(NamedTuple):
    """The names of the influence's two variables, and how many ``series`` (ensemble members, say) a group has."""

    sums: str
    autocorrelation: str
    series: int


@dataclass(frozen=True, eq=False)
class GroupModel:
    """What each group's estimates mean, and the distribution of a new observation given them.

    In the methods, ``parameters`` has shape (P, ...) in the order of `parameters`, ``location`` is the linear
    predictor with its offset, and ``size`` comes from `design`. All broadcast.
    """

    formula: str
    parameters: list[str]
    coefficient_count: int
    group_dims: tuple[str, ...]
    approximation: str
    #: Each group's centres by ``coefficient`` (the intercept's is zero), or None if nothing was centred.
    centres: xr.DataArray | None
    #: The variables on the formula's right side.
    covariates: tuple[str, ...]
    #: The columns whose labels made the groups, if a long table's did.
    groups: tuple[str, ...]
    #: The dimension that a label of the replicates made, such as the month.
    split_by: str | None
    #: The Max step's argument, which the estimates of earlier releases lack.
    dependence: str | None
    influence: InfluenceRecord | None
    #: Those that are known, by parameter, with the response's under `units.RESPONSE`.
    units: Mapping[str, str]
    _free: GroupParameters = field(repr=False)
    _record: Mapping[str, Any] = field(repr=False)
    _functions: Mapping[str, Any] = field(repr=False)
    _design_bytes: xr.Variable | None = field(repr=False)
    _trusted: bool = field(repr=False)

    @property
    def family(self) -> Any:
        return self._free.declared

    @property
    def scale_parameter(self) -> tuple[int, float] | None:
        """The position of the parameter whose exponential, to the given power, is the location's unit."""
        return self._free.scale_parameter(self.coefficient_count)

    @property
    def models_extremes(self) -> bool:
        return self._free.family.models_extremes

    @property
    def fixed_shape(self) -> float | None:
        """That of a GEV, if the user fixed it."""
        return self._free.fixed.get("family.shape") if self.models_extremes else None

    @property
    def discrete(self) -> bool:
        return self._free.family.discrete

    @property
    def atom(self) -> float | None:
        return self._free.family.atom

    @property
    def variables(self) -> tuple[str, ...]:
        """The names that a new observation needs: the covariates, and its trials, exposure or known sd."""
        size = self._free.family.size_source
        return tuple(dict.fromkeys([*self.covariates, *([size] if isinstance(size, str) else [])]))

    @property
    def parsed_formula(self) -> Formula:
        return self._design.formula

    @property
    def dates(self) -> dict[str, np.ndarray]:
        """One value of each covariate that holds dates."""
        examples = decode(self._record.get("dates")) or {}
        return {name: np.array([date]) for name, date in examples.items() if date is not None}

    @cached_property
    def _design(self) -> StoredDesign:
        record = self._record
        needed = [name for name in record["functions"] if name != record["family"]["name"]]
        if lacking := [name for name in needed if name not in self._functions]:
            raise InputError(
                f"The formula {self.formula!r} calls {list_some(lacking)}, and code is not stored with the "
                f"estimates. Pass functions={{{lacking[0]!r}: ...}}."
            )
        scope = {**decode(record["constants"]), **self._functions, DIALECT_KEY: record.get("dialect", 1)}
        formula = parse_formula(self.formula, [*record["response"], *record["covariates"]], scope=scope)
        if not self._trusted:
            require_harmless(formula)
        if self._design_bytes is not None:
            return StoredDesign(formula, self._design_bytes.values.astype(np.uint8).tobytes().decode())
        return StoredDesign(formula, None if record["design"] is None else json.dumps(record["design"]))

    def design(self, columns: Columns, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The uncentred matrix, the offset and the size of new rows; NaN where a row lacks a value."""
        if lacking := [name for name in self.variables if name not in columns]:
            raise InputError(f"A new observation of {self.formula!r} needs {list_some(lacking)}.")
        rows = self._design.at(columns, size)
        for name, levels in rows.unknown.items():
            warn(f"{name!r} has classes that the Max step did not see ({list_some(levels)}); they give NaN.")
        return rows.matrix, rows.offset, Rows(size, columns).numbers(self._free.family.size_source)

    def _theta(self, parameters: Any) -> dict[str, Any]:
        return self._free.theta(parameters[self.coefficient_count :])

    def draw(self, rng: np.random.Generator, location: Any, parameters: Any, size: Any) -> np.ndarray:
        """A random observation for each element; NaN where any input is."""
        location, size, *free = np.broadcast_arrays(location, size, *parameters[self.coefficient_count :])
        family, known = self._free.family, np.isfinite(sum(free, location + size))
        if known.all():
            return np.asarray(family.draw(rng, location, size, self._free.theta(free)), float)
        drawn, theta = np.full(known.shape, np.nan), self._free.theta([values[known] for values in free])
        drawn[known] = family.draw(rng, location[known], size[known], theta)
        return drawn

    def moments(self, location: Any, parameters: Any, size: Any) -> tuple[np.ndarray, np.ndarray]:
        """An observation's mean and variance."""
        theta = self._theta(parameters)
        moments = self._free.family.moments(location, size, theta)
        mean, variance, *_ = np.broadcast_arrays(*moments, location, size, *theta.values())
        return mean, variance

    def log_density(self, value: Any, location: Any, parameters: Any, size: Any) -> np.ndarray:
        return self._free.family.log_density(location, Responses(value, size), self._theta(parameters))

    def cdf(self, value: Any, location: Any, parameters: Any, size: Any) -> np.ndarray:
        return self._free.family.cdf(location, Responses(value, size), self._theta(parameters))


def read_estimates(ds: xr.Dataset, *, functions: Mapping[str, Any] | None = None) -> GroupModel:
    """The model behind the result of the Max step. Nothing lazy is computed, and no stored text is run.

    ``functions`` gives back, by name, the caller's own functions in the formula and any `CustomFamily`.
    """
    text = ds.attrs.get(MODEL_ATTRIBUTE) if isinstance(ds, xr.Dataset) else None
    if not isinstance(text, str) or not {"estimate", "covariance", "status"} <= set(ds.variables):
        raise InputError(
            "This is not the result of ds.lgm.maximize, which holds 'estimate', 'covariance', 'status' "
            f"and the attribute {MODEL_ATTRIBUTE!r}. Run the Max step first, or keep the attributes."
        )
    try:
        return _read(ds, json.loads(text), functions or {})
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise InputError(
            f"The attribute {MODEL_ATTRIBUTE!r} is damaged ({error!r}). Run the Max step again."
        ) from error


def _read(ds: xr.Dataset, record: Mapping[str, Any], functions: Mapping[str, Any]) -> GroupModel:
    if record["version"] > _VERSION:
        raise InputError("These estimates were made by a later release of xlgm. Upgrade it to read them.")
    parameters = list(record["parameters"])
    for dim in PARAMETER_DIMS:
        if dim not in ds["covariance"].dims or [str(name) for name in ds[dim].values] != parameters:
            raise InputError(
                f"The estimates must keep all their parameters, {list_some(parameters)}, in that order along "
                f"{dim!r}. Select among them after smoothing."
            )
    has_design_variable = record["design"] == DESIGN_VARIABLE
    for name, needed in (("centre", record["centred"]), (DESIGN_VARIABLE, has_design_variable)):
        if needed and name not in ds.variables:
            raise InputError(f"The estimates have lost their variable {name!r}, which predictions need.")
    functions = {**_FUNCTIONS_SEEN.get(record["functions_token"], {}), **functions}
    free = GroupParameters(_read_family(record["family"], functions))
    if (influence := record.get("influence")) is not None:
        influence = InfluenceRecord(influence["sums"], influence["autocorrelation"], influence["series"])
    return GroupModel(
        formula=record["formula"],
        parameters=parameters,
        coefficient_count=len(parameters) - len(free.names),
        group_dims=tuple(str(dim) for dim in ds["estimate"].dims if dim != "parameter"),
        approximation=record["approximation"],
        centres=ds["centre"] if record["centred"] else None,
        covariates=tuple(record["covariates"]),
        groups=tuple(record["groups"]),
        split_by=record.get("split_by"),
        dependence=record.get("dependence"),
        influence=influence,
        units=record.get("units", {}),
        _free=free,
        _record=record,
        _functions={name: functions[name] for name in record["functions"] if name in functions},
        _design_bytes=ds.variables[DESIGN_VARIABLE] if has_design_variable else None,
        _trusted=record["formula"] in _FORMULAS_SEEN,
    )
