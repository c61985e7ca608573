"""Smooth's allowance for dependent replicates: reading the Max step's influence, and correcting the parts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError
from ..inference.groups.dependence import Dependence, GroupPairs, Replicates, find_dependence
from ..inference.theta.integrate import Support
from ..model.blocks.observations import Observations
from ..model.estimates import GroupModel
from ..parallel import map_tasks, single_threaded_blas
from ..posterior.fitted import Part, conditional_at
from ..posterior.outcomes.groups import Allowance
from ..posterior.sandwich import SharedErrors, coefficient_variances
from ..posterior.summaries import at_all_points
from ..solvers.conditional import Solver

_NEAREST_STATIONS = 3


def influence_variables(model: GroupModel, estimates: xr.Dataset) -> list[str]:
    """The names of the influence's two variables, or nothing unless the estimates have both."""
    names = [] if model.influence is None else [model.influence.sums, model.influence.autocorrelation]
    return names if all(name in estimates for name in [*names, "replicate_count"]) else []


def examine(
    model: GroupModel,
    influence: xr.Dataset,
    data: Observations,
    covariances: np.ndarray,
    sets: Sequence[np.ndarray],
) -> tuple[Dependence | None, Allowance]:
    """The correction that the fitted groups' ``influence`` calls for, if any, and what there is to report."""
    assert model.influence is not None
    sums, size = influence[model.influence.sums], math.prod(data.sizes.values())
    if sums.ndim != len(data.sizes) + 2:
        raise InputError(
            f"{sums.name!r} has the dimensions {sums.dims}, and needs the groups', the parameter and the "
            "block. Run the Max step again, or pass dependence='none'."
        )
    sums = sums.transpose("parameter", *data.sizes, ...)
    autocorrelation = influence[model.influence.autocorrelation].transpose("parameter", *data.sizes)
    replicates = Replicates(
        sums.values.reshape(len(sums), size, -1)[:, data.index].astype(np.float32, copy=False),
        autocorrelation.values.reshape(len(sums), size)[:, data.index],
        data.at_rows(data.places.ds["replicate_count"].variable).astype(float),
        model.influence.series,
        model.coefficient_count,
        model.scale_parameter,
        model.models_extremes,
    )
    with np.errstate(invalid="ignore"):
        dependence = find_dependence(covariances, replicates, sets, _neighbours(data))
    filled = (np.abs(replicates.influence[0]) > 0).sum(axis=1)
    allowance = Allowance("examined", int(np.median(filled[filled > 0])) if filled.any() else 0)
    if dependence is None:
        return None, allowance
    inflation = float(np.median(dependence.inflation, axis=1).max())
    shared, serial = dependence.directions is not None, dependence.autocorrelation
    return dependence, allowance._replace(shared=shared, autocorrelation=serial, inflation=inflation)


def _neighbours(data: Observations) -> list[GroupPairs]:
    """Lists of pairs of fitted groups: those adjacent along each dimension, and the nearest stations."""
    row_of = data.spread(np.arange(data.rows.size), -1).values
    lists = []
    for axis in range(row_of.ndim):
        lines = np.moveaxis(row_of, axis, 0)
        both = (lines[1:] >= 0) & (lines[:-1] >= 0)
        lists.append((lines[1:][both], lines[:-1][both]))
    if data.places.at_points and data.rows.x is not None:
        lists.append(_nearest(data.rows.points))
    return [pairs for pairs in lists if len(pairs[0])]


def _nearest(points: np.ndarray) -> GroupPairs:
    from scipy.spatial import KDTree

    rows = np.flatnonzero(np.isfinite(points).all(axis=1))
    if len(rows) < 2:
        return rows[:0], rows[:0]
    # A station may have several groups, such as months. A third coordinate keeps those far apart, so that the
    # k-th group of a station is paired with the k-th of the others.
    frame = pd.DataFrame(points[rows])
    layer = frame.groupby(list(frame.columns)).cumcount().to_numpy()
    spaced = np.column_stack([points[rows], layer * 2 * (np.ptp(points[rows], axis=0).sum() or 1)])
    nearest = KDTree(spaced).query(spaced, min(_NEAREST_STATIONS + 1, len(rows)))[1]
    pairs = np.column_stack([np.repeat(nearest[:, 0], nearest.shape[1] - 1), nearest[:, 1:].ravel()])
    first, second = rows[np.unique(np.sort(pairs, axis=1), axis=0).T]
    return first, second


def shared_errors(
    dependence: Dependence | None, covariances: np.ndarray, parameters: np.ndarray
) -> SharedErrors | None:
    """Those of one part's ``parameters``. The ``covariances`` are the Max step's own."""
    root = None if dependence is None else dependence.error_root(covariances, parameters)
    return None if root is None else SharedErrors(root)


def _coefficient_ratios(shared: tuple[Solver, SharedErrors], support: Support) -> np.ndarray:
    conditional = conditional_at(shared[0], support)
    plain, corrected = conditional.coefficients()[1], coefficient_variances(conditional, shared[1])
    return np.divide(corrected, plain, out=np.ones_like(plain), where=plain > 0)


def with_shared_errors(part: Part, errors: SharedErrors, progress: bool | None) -> Part:
    """The part whose maps, draws and coefficients have the sandwich variance for these errors."""
    integrated = part.integrated
    if integrated.coefficients.variances.size:
        with single_threaded_blas():
            ratios = map_tasks(
                _coefficient_ratios,
                (part.solver, errors),
                integrated.support,
                seconds=part.solver.seconds,
                label="Coefficients",
                progress=progress,
            )
        factors = np.exp(at_all_points(part, np.log(np.maximum(ratios, 1e-300))))
        mixture = integrated.coefficients
        integrated = replace(integrated, coefficients=mixture._replace(variances=mixture.variances * factors))
    return replace(part, integrated=integrated, errors=errors)
