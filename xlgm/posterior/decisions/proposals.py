"""``propose_sites``: a greedy choice, in which each site is a rank-one update of the candidates' covariances."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...model.families import Family, Responses
from ...parallel import single_threaded_blas
from ..arguments import check_count
from ..fitted import Fitted
from .candidates import PlannedSurvey, SurveyMoments, read_plan, survey_moments
from .criterion import Criterion, DesignOptions, criterion_of, sample_by_size

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_POOL = 600
_POOL_FOR_EACH_SITE = 4
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


def propose_sites(
    fitted: Fitted, count: int, candidates: Any, options: DesignOptions, progress: bool | None
) -> GeoDataFrame:
    count, family = check_count("count", count), fitted.outcome.planned_family()
    criterion = criterion_of(fitted, options, progress)
    if criterion.rows.x is None:
        raise InputError("The fit has no coordinates, so there are no sites to propose.")
    if candidates is None:
        pool = _pool(criterion, max(_POOL, _POOL_FOR_EACH_SITE * count), options.seed)
        plan = read_plan(fitted, criterion, pool, options.at, guess=True)
    else:
        plan = read_plan(fitted, criterion, candidates, options.at, guess=True).checked("The candidates")
    usable = np.flatnonzero(plan.size > 0)
    if len(usable) < count:
        raise InputError(
            f"{count:,} sites are asked for, and there are only {len(usable):,} candidates. Ask for fewer, or "
            "pass a longer table as candidates=."
        )
    mixture = survey_moments(fitted, criterion, [plan.rows[usable]], progress, gram=True)
    with single_threaded_blas():
        precisions = [_precision(family, plan.size[usable], point) for point in mixture]
        chosen, gains = _greedy(mixture, precisions, count)
    return _as_table(plan, usable[chosen], np.cumsum(gains) / criterion.current, candidates)


def _points(x: Any, y: Any, crs: Any, columns: Any = None) -> GeoDataFrame:
    import geopandas

    return geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(x, y), crs=crs)


def _pool(criterion: Criterion, size: int, seed: int) -> GeoDataFrame:
    """Default candidates: a sample of the criterion's cells, weighted by their share of it, with their covariates."""
    rows, places, inputs = criterion.rows, criterion.layout.places, criterion.layout.inputs
    assert rows.x is not None and rows.y is not None
    distinct = np.flatnonzero(~pd.Index(rows.x + 1j * rows.y).duplicated())
    shares = np.sqrt(criterion.weights * criterion.variances)[distinct]
    rows = rows[distinct[sample_by_size(shares, size, np.random.default_rng(seed))[0]]]
    rasters = [name for name in inputs if set(inputs[name].dims) == set(places.dims) and places.key(name)]
    columns = {name: rows.columns[name] for name in rasters if name in rows.columns}
    return _points(rows.x, rows.y, rows.crs, pd.DataFrame(columns, pd.RangeIndex(rows.size)))


def _precision(family: Family, size: np.ndarray, moments: SurveyMoments) -> np.ndarray:
    """The information in each candidate's observation, averaged over what its predictor may be."""
    predictor = moments.mean + _NODES[:, None] * np.sqrt(np.maximum(moments.covariance.diagonal(), 0))
    with np.errstate(all="ignore"):
        typical = family.moments(predictor, size, moments.theta)[0]
        typical = np.where(np.isfinite(typical), typical, family.link_function.inverse(predictor))
        data = Responses(typical, np.broadcast_to(size, predictor.shape))
        precision = np.broadcast_to(family.newton_terms(predictor, data, moments.theta)[1], predictor.shape)
    return np.clip(np.nan_to_num(_NODE_WEIGHTS @ precision / _NODE_WEIGHTS.sum()), 1e-100, 1e100)


def _greedy(
    mixture: Sequence[SurveyMoments], precisions: Sequence[np.ndarray], count: int
) -> tuple[list[int], list[float]]:
    """The candidates in the order chosen, and what each takes off the criterion.

    With C the covariances of cells and candidates, a site's gain is its entry of the Gram matrix G = C'WC over
    the variance of its observation. Observing it takes a multiple of its own column from each column of C, so
    the cells are never visited again. Only the diagonals and the chosen columns are brought up to date.
    """
    weights, noise = np.array([point.weight for point in mixture]), 1 / np.array(precisions)
    variance = np.array([point.covariance.diagonal() for point in mixture])
    gram_diagonal = np.array([point.cross.diagonal() for point in mixture])
    # After each step the covariance is the first one − Σ u u', and the Gram matrix G − Σ (u v' + v u').
    u, v = np.zeros((2, len(mixture), count, variance.shape[1]))
    chosen: list[int] = []
    gains: list[float] = []
    for step in range(count):
        gain = weights @ (np.maximum(gram_diagonal, 0) / (np.maximum(variance, 0) + noise))
        gain[chosen] = -1
        # Of candidates that tie up to rounding, the first.
        chosen.append(best := int(np.argmax(gain >= gain.max() * (1 - 1e-9))))
        gains.append(float(gain[best]))
        for index, moments in enumerate(mixture):
            past_u, past_v = u[index, :step], v[index, :step]
            column = moments.covariance[best] - past_u[:, best] @ past_u
            gram = moments.cross[best] - past_u[:, best] @ past_v - past_v[:, best] @ past_u
            sd = np.sqrt(max(column[best], 0) + noise[index, best])
            u[index, step] = column / sd
            v[index, step] = gram / sd - gram[best] / sd**2 * u[index, step] / 2
        variance -= u[:, step] ** 2
        gram_diagonal -= 2 * u[:, step] * v[:, step]
    return chosen, gains


def _as_table(plan: PlannedSurvey, chosen: np.ndarray, reduction: np.ndarray, given: Any) -> GeoDataFrame:
    """The user's own candidates keep their columns and their index."""
    from geopandas import GeoDataFrame

    rows, layout = plan.rows[chosen], plan.layout
    table = pd.DataFrame(index=pd.RangeIndex(len(chosen)) if given is None else pd.Index(chosen))
    if isinstance(given, pd.DataFrame):
        geometry = given.active_geometry_name if isinstance(given, GeoDataFrame) else None
        table = pd.DataFrame(given.iloc[chosen]).drop(columns=[geometry] if geometry else [])
    elif given is not None:
        for name, column in layout.places.ds.data_vars.items():
            if column.dims == layout.places.dims:
                table[str(name)] = column.values[chosen]
    read = {name: rows.columns[name] for name in layout.inputs if name in rows.columns and name not in table}
    table = table.assign(site_x=rows.x, site_y=rows.y, **read, reduction=reduction)
    return _points(rows.x, rows.y, rows.crs, table)
