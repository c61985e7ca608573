"""The outcome of Max-and-Smooth: each parameter is a quantity, and a group keeps its own nugget."""

from __future__ import annotations

import keyword
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ...caching import cached_property
from ...errors import InputError, require_choice, warn
from ...geo.domains import Domain
from ...model.blocks.observations import Observations
from ...model.estimates import GroupModel
from ...model.families import Family, Gaussian, Likelihood, Responses
from ...model.hyperparameters import Theta
from ...model.levels import codes_of, distinct_levels
from ...model.places import Places
from ...model.units import RESPONSE, Find
from ...model.variables import Rows
from ...parallel import warn_from_task
from ...solvers import batched
from ...storage.record import Record
from ..joint import Joint, ViewIndex
from ..marginals import ByCdf, Marginals
from ..quantities import Quantity
from ..thresholds import TransformedResponse
from ..validation.finding import Finding
from ..validation.findings_in_groups import EXAMINATIONS
from .base import Outcome
from .return_levels import with_return_levels

if TYPE_CHECKING:
    from ..fitted import Fitted, Part

_PREDICTIVE_SAMPLE = 512
#: The variables of the Max step that `GroupOutcome.compared` holds, by their keys there.
COMPARED_ESTIMATES = {"Max step's estimate": "estimate", "Max step's covariance": "covariance"}


def as_identifiers(names: Sequence[str]) -> tuple[str, ...]:
    """Each run of other characters becomes ``_``, with none at the ends: ``np.log(x)`` is ``np_log_x``.

    A name that starts with a digit gains a leading ``_``; a keyword or a repeat gains a trailing one.
    """
    taken = {name for name in names if name.isidentifier()}
    identifiers = []
    for name in names:
        if not name.isidentifier() or keyword.iskeyword(name) or name == "observation":
            name = re.sub(r"\W+", "_", name).strip("_")
            name = name if name.isidentifier() else f"_{name}"
            while name in taken or keyword.iskeyword(name) or name == "observation":
                name += "_"
            taken.add(name)
        identifiers.append(name)
    return tuple(identifiers)


def _matching(labels: Mapping[str, np.ndarray], rows: Rows) -> np.ndarray:
    """The position of the group whose labels each row has, or −1."""
    levels = {name: distinct_levels(values) for name, values in labels.items()}
    known, asked = (
        pd.MultiIndex.from_arrays([codes_of(columns[name], levels[name]) for name in labels])
        for columns in (labels, rows.columns)
    )
    first = np.flatnonzero(~known.duplicated())
    return np.append(first, -1)[known[first].get_indexer(asked)]


@dataclass(frozen=True, eq=False)
class GroupIndex:
    """Finds the group that a row belongs to, as a flat position among ``sizes``, or −1."""

    sizes: Mapping[str, int]
    domain: Domain
    #: By dimension: the variables that together name its groups, with their labels.
    labels: Mapping[str, Mapping[str, np.ndarray]]

    def positions(self, rows: Rows) -> np.ndarray:
        named = [dim for dim, labels in self.labels.items() if set(labels) <= set(rows.columns)]
        indices = {dim: _matching(self.labels[dim], rows) for dim in named}
        if rows.x is not None and rows.y is not None and not set(self.domain.dims) <= set(indices):
            indices |= zip(self.domain.dims, self.domain.indices_of(rows.x, rows.y))
        along = np.array([indices.get(dim, np.full(rows.size, -1)) for dim in self.sizes])
        flat = np.ravel_multi_index(tuple(np.maximum(along, 0)), tuple(self.sizes.values()))
        return np.where((along >= 0).all(axis=0), flat, -1)


class Allowance(NamedTuple):
    """Whether dependence between replicates was examined, or else why not; and what was found."""

    state: Literal["examined", "declined", "no influence", "no times", "too few"]
    #: The blocks of time in which a typical group has replicates.
    blocks: int = 0
    shared: bool = False
    autocorrelation: float = 0.0
    #: The greatest, over the parameters, of the typical factor on a group's variance.
    inflation: float = 1.0

    def __str__(self) -> str:
        if self.state != "examined":
            return "taken to be independent"
        if not self.shared and self.inflation == 1:
            return "no dependence found"
        serial = f"lag-1 correlation {self.autocorrelation:.2f}, variances up to {self.inflation:.2f} times"
        return f"shared between groups; {serial}" if self.shared else serial


@dataclass(frozen=True, eq=False)
class GroupOutcome(Outcome):
    """``order`` gives, for each of the model's parameters, its number among the smoothed predictors."""

    model: GroupModel
    order: Sequence[int]
    index: GroupIndex
    #: The flat positions of the groups that have an estimate, in ascending order.
    fitted_groups: np.ndarray
    #: The covariates' centres, as (groups, coefficients), or None.
    centres: np.ndarray | None
    #: Each group's status in the Max step, flat.
    statuses: np.ndarray
    allowance: Allowance
    keeps_nugget = finds_own_rows = rows_are_estimates = errors_may_correlate = True
    saved_variables = ("estimate", "covariance", "status", "centre", "replicate_count")

    def record(self, fitted: Fitted) -> Record:
        allowance = Record(
            "allowance",
            state=self.allowance.state,
            time_blocks=self.allowance.blocks,
            shared=self.allowance.shared,
            autocorrelation=self.allowance.autocorrelation,
            inflation=self.allowance.inflation,
        )
        dependence = fitted.dependence and Record(
            "dependence",
            inflation=fitted.dependence.inflation,
            shift=fitted.dependence.shift,
            directions=fitted.dependence.directions,
            autocorrelation=fitted.dependence.autocorrelation,
            widening=fitted.dependence.widening,
        )
        return Record("outcome_groups", order=list(self.order), allowance=allowance, dependence=dependence)

    def with_derived(self, derived: Any, at_covariates: bool) -> dict[str, Quantity]:
        return with_return_levels(self, derived, at_covariates)

    @property
    def latent_quantities(self) -> list[str]:
        return list(self.quantities)

    def describe_rows(self, data: Observations) -> dict[str, str]:
        return {"groups": f"{data.rows.size:,}" + data.describe_left_out("left out")}

    def why_no_likelihood(self, after_smoothing: str) -> str:
        return (
            "needs the likelihood of each observation, and Max-and-Smooth keeps only each group's estimates. "
            + after_smoothing
        )

    def compared(self, fitted: Fitted) -> dict[str, Any]:
        data = fitted.observations
        return {key: data.places.ds[name].values for key, name in COMPARED_ESTIMATES.items()} | {
            "choice of groups": data.index,
            "allowance for dependent replicates": fitted.dependence and fitted.dependence.inflation,
        }

    def observed(self, data: Observations, part: Part, output: int) -> Likelihood:
        """The estimates, with their known sds."""
        pseudo = part.support[0].pseudo
        variance = np.square(batched.inverse_of_root(batched.root(pseudo.precision))[:, output]).sum(axis=0)
        return Likelihood(Gaussian("sd"), Responses(pseudo.anchor[output], np.sqrt(variance)))

    def planned_family(self) -> Family:
        """A new station gives an estimate of known sd."""
        if self.index.domain.has_cells or not self.index.domain.dims:
            raise InputError(
                "A design adds stations, and the groups of this Max-and-Smooth fit are not stations."
            )
        if self.allowance.shared:
            warn(
                "The stations share their replicates, but a design takes a new station's errors to be independent "
                "of theirs. So it overstates what new stations would gain."
            )
        return Gaussian(sd="sd")

    def findings(self, topic: str, data: Observations) -> list[Finding] | None:
        return EXAMINATIONS[topic](self, data)

    def raw_estimates(self, data: Observations, parameter: str | None) -> tuple[str, np.ndarray]:
        names, spellings = list(self.quantities), self.model.parameters
        name = names[spellings.index(parameter)] if parameter in spellings else parameter or names[0]
        require_choice("parameter", name, names)
        return name, data.at_rows(data.places.ds["estimate"].variable.isel(parameter=names.index(name)))

    def status_attributes(self, fit: Places, target: Domain, inputs: Collection[str]) -> dict | None:
        """A map has a status if its rows can be groups, as a grid's cells cannot be stations."""
        if target.has_cells and not fit.domain.has_cells:
            return None
        if not fit.at_points and not set(self.group_variables) <= set(inputs):
            return None
        attrs = dict(fit.ds["status"].attrs)
        attrs["flag_values"] = np.array([-1, *attrs.get("flag_values", ())], np.int8)
        return attrs | {"flag_meanings": f"no_group {attrs.get('flag_meanings', '')}"}

    @cached_property
    def quantities(self) -> dict[str, Quantity]:  # type: ignore[override]
        return dict(zip(as_identifiers(self.model.parameters), map(Quantity.linked, self.order)))

    def units(self, find: Find, crs: Any, all_terms: bool) -> Mapping[str, str | None]:
        names = [*self.quantities, "observation"]
        return dict(zip(names, map(self.model.units.get, [*self.model.parameters, RESPONSE])))

    def transformed_response(self, quantity: str, data: Observations) -> TransformedResponse | None:
        is_amount = quantity == "observation" and not self.model.discrete
        return TransformedResponse.of(self.model.parsed_formula, data) if is_amount else None

    @property
    def headline(self) -> dict[str, str]:
        return {
            "formula": self.model.formula,
            "family": repr(self.model.family),
            "Max step": self.model.approximation,
            "replicates": str(self.allowance),
        }

    @property
    def observation_variables(self) -> tuple[str, ...]:
        return self.model.variables

    @property
    def observation_examples(self) -> Mapping[str, np.ndarray]:
        return self.model.dates

    @property
    def group_variables(self) -> tuple[str, ...]:
        return tuple(name for labels in self.index.labels.values() for name in labels)

    def own_rows(self, rows: Rows) -> np.ndarray:
        return pd.Index(self.fitted_groups).get_indexer(self.index.positions(rows))

    def status_of(self, rows: Rows) -> np.ndarray:
        """The status of each row's group, or −1 where there is no group."""
        return np.append(self.statuses, -1)[self.index.positions(rows)]

    @property
    def location_variables(self) -> tuple[str, ...]:
        return self.model.covariates

    def location_inputs(self, rows: Rows) -> np.ndarray:
        return self.observation_inputs(rows)[:, :-1]

    def observation_inputs(self, rows: Rows) -> np.ndarray:
        """The design's columns, centred as in each row's group, then the offset and the size."""
        matrix, offset, size = self.model.design(rows.columns, rows.size)
        if self.centres is not None:
            groups = self.index.positions(rows)
            centres = np.where(groups[:, None] >= 0, self.centres[groups], np.nan)
            centres = np.where(np.isnan(centres), self._common_centres, centres)
            if (np.isnan(centres) & np.isfinite(matrix)).any():
                warn_from_task(
                    "A new observation, or a return level at given covariates, is NaN where there is no group, "
                    "since each group centred its covariates in its own way. To predict there, fit with "
                    "center=False."
                )
            matrix = matrix - centres
        return np.column_stack([matrix, offset, size])

    @cached_property
    def _common_centres(self) -> np.ndarray:
        """Those centres that all groups share, as for a complete series of years; NaN for the rest."""
        assert self.centres is not None
        known = self.centres[self.fitted_groups]
        return np.where(np.ptp(known, axis=0) <= 1e-9 * np.abs(known).max(axis=0), known[0], np.nan)

    def observation(self, joint: Joint, sources: Sequence[ViewIndex], inputs: np.ndarray) -> Marginals:
        parameters = joint.sample([sources[output] for output in self.order], _PREDICTIVE_SAMPLE)
        return predictive(self.model, parameters, inputs)

    def draw(self, rng: np.random.Generator, predictors: Any, inputs: np.ndarray, theta: Theta) -> np.ndarray:
        parameters = np.array([predictors[output] for output in self.order])
        return self.model.draw(rng, location(parameters, inputs), parameters, inputs[:, -1:])


def location(parameters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The linear predictor (rows, sample), for parameters (parameters, rows, sample)."""
    matrix = inputs[:, :-2]
    return np.einsum("np,pns->ns", matrix, parameters[: matrix.shape[1]]) + inputs[:, -2:-1]


def predictive(model: GroupModel, parameters: np.ndarray, inputs: np.ndarray) -> ByCdf:
    """The distribution of a new observation, averaged over a sample of the parameters."""
    centre, size = location(parameters, inputs), inputs[:, -1:]
    with np.errstate(all="ignore"):
        means, variances = model.moments(centre, parameters, size)
        mean, sd = means.mean(axis=1), np.sqrt(variances.mean(axis=1) + means.var(axis=1))

    def cdf(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return model.cdf(values[:, None], centre[rows], parameters[:, rows], size[rows]).mean(axis=1)

    return ByCdf(mean, np.where(np.isinf(mean), np.inf, sd), cdf, model.discrete, model.atom)
