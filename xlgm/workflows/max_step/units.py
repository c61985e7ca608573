"""The units of the Max step's parameters, and marking its result with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ...model.families import Family
from ...model.formula.parsing import Formula
from ...model.units import CONVENTIONS, RESPONSE, coefficient_units, response_units


def parameter_units(
    formula: Formula, columns: Sequence[str], family: Family, variables: Mapping[str, xr.Variable]
) -> dict[str, str]:
    """Those that are known, by parameter. The response's are under `RESPONSE`."""
    units = coefficient_units(formula, columns, variables.get) if family.link_name == "identity" else {}
    response = response_units(formula, variables.get)
    return units if response is None else units | {RESPONSE: response}


def with_units(estimates: xr.Dataset, units: Mapping[str, str]) -> xr.Dataset:
    """The parameters share one variable, so their units are a coordinate, empty where they are not known."""
    estimates = estimates.assign_attrs(CONVENTIONS)
    listed = [units.get(name, "") for name in estimates["parameter"].values]
    if not any(listed):
        return estimates
    if len(set(listed)) == 1:
        estimates["estimate"].attrs["units"] = listed[0]
    attrs = {"long_name": "units of the parameter's estimate"}
    return estimates.assign_coords(parameter_units=("parameter", np.array(listed, object), attrs))
