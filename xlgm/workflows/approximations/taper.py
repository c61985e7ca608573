"""The error and the cost of a taper, for choosing one by hand (Evangelou 2019, section 3.4)."""

from __future__ import annotations

import timeit
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from ...errors import InputError
from ...geo.domains.sites import find_sites
from ...model.approximations import FullScale, Tapered
from ...model.components import Field, Scales
from ...model.hyperparameters import Theta, ThetaSpace
from ...model.places import Places
from ...model.variables import Rows
from ...parallel import single_threaded_blas
from ...posterior.arguments import as_levels
from ...solvers.interface import CoreInputs
from .knots import distinct_sites, settle, taper_for

if TYPE_CHECKING:
    from ...solvers.terms.knots import TaperedResidual

# The norm is summed over at most this many rows of the matrix, a few at a time.
_MOST_ROWS = 2_000
_CHUNK_ROWS = 64


def taper_table(ds: xr.Dataset, field: Field, tapers: Any = None) -> pd.DataFrame:
    """The Frobenius error of a full-scale approximation, and the time to factorise it, by taper range.

    Parameters
    ----------
    ds
        A Dataset with sites.
    field
        A field whose range or scale is a number. Its ``approximation`` gives the knots: `FullScale` (the
        default) or `Tapered`. Its sd counts as 1 unless it is a number.
    tapers
        The distances to try. By default, ten that give a site from 3 to 300 neighbours.

    Returns
    -------
    pandas.DataFrame
        By ``taper``: the mean number of ``neighbours``; the ``error`` ‖Σ − Σ̃‖, estimated from 2,000 rows
        when there are more sites; ``relative_error``, which is that over ‖Σ‖; the ``seconds`` of one
        factorisation; and ``scaled_error`` and ``scaled_seconds``, which run from 0 to 1.

    See Also
    --------
    plot_taper_table
    """
    from ...solvers.terms.knots import TaperedResidual

    sites = _sites_of(ds)
    if not isinstance(field, Field) or not isinstance(field.length_setting, Real):
        raise InputError(f"field must have a known range, as xlgm.Exponential(scale=0.5) has, not {field!r}.")
    asked: Any = FullScale() if field.approximation == "auto" else field.approximation
    if not isinstance(asked, FullScale | Tapered):
        raise InputError(f"approximation={asked!r} has no taper. Use xlgm.FullScale or xlgm.Tapered.")
    field = replace(field, by=None, over=None, sd=field.sd if isinstance(field.sd, Real) else 1.0)
    space = ThetaSpace(field.hyperparameters(Scales(sites, 1.0)))
    theta = space.theta(space.start())
    asked = settle(field, asked, sites, theta)
    if tapers is None:
        tapers = [taper_for(sites, count) for count in np.geomspace(3, min(300, sites.size), 10)]
    if not (tapers := sorted(as_levels("tapers", tapers))):
        raise InputError("tapers is empty. Give some distances, or leave it out.")
    terms = [TaperedResidual(field, replace(asked, taper=taper), sites, None) for taper in tapers]
    with single_threaded_blas():
        neighbours, seconds = np.transpose([_cost(term, sites, theta) for term in terms])
        squared_errors, squared_norm = _squared_errors(terms, sites.points, theta)
    error = theta[f"{field.name}.sd"] ** 2 * np.sqrt(squared_errors)
    relative_error = np.sqrt(squared_errors / squared_norm)
    columns = {"neighbours": neighbours, "error": error, "relative_error": relative_error}
    columns |= {"seconds": seconds, "scaled_error": _scaled(error), "scaled_seconds": _scaled(seconds)}
    return pd.DataFrame(columns, pd.Index(tapers, name="taper"))


def _cost(term: TaperedResidual, sites: Rows, theta: Theta) -> tuple[float, float]:
    """A site's mean number of neighbours, and the shortest time of three factorisations."""
    from ...solvers.cores.tapered import TaperedCore

    core = TaperedCore(CoreInputs([term], {term.name: term.features(sites)}, sites, 1, theta))
    prior, precision = core.at(theta), np.ones((1, 1, sites.size))
    return core.neighbours - 1, min(timeit.repeat(lambda: prior.factorize(precision), number=1, repeat=3))


def _squared_errors(
    terms: list[TaperedResidual], points: np.ndarray, theta: Theta
) -> tuple[np.ndarray, float]:
    """The squared Frobenius norms of each term's error in the correlations, and of the correlations."""
    from ...solvers.terms.knots import taper_of

    first = terms[0]
    explained, stretched = first.projector(theta)(points), first.stretched(theta, points)
    sample = np.arange(0, len(points), -(-len(points) // _MOST_ROWS))
    errors, norm, scale = np.zeros(len(terms)), 0.0, len(points) / len(sample)
    for rows in np.array_split(sample, -(-len(sample) // _CHUNK_ROWS)):
        exact = first.correlation(theta)(cdist(stretched[rows], stretched))
        residual, distance = exact - explained[rows] @ explained.T, cdist(points[rows], points)
        for index, term in enumerate(terms):
            errors[index] += np.square(residual * (1 - taper_of(term.component, distance / term.taper))).sum()
        norm += np.square(exact).sum()
    return scale * errors, scale * norm


def _sites_of(ds: xr.Dataset) -> Rows:
    if not isinstance(ds, xr.Dataset) or (sites := find_sites(ds)) is None:
        raise InputError("taper_table needs a Dataset with sites. xlgm.from_sites makes one.")
    known = np.isfinite(sites.x) & np.isfinite(sites.y)
    return distinct_sites(Rows(int(known.sum()), {}, sites.x[known], sites.y[known], Places.of(ds).crs))


def _scaled(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / (np.ptp(values) or 1.0)


def plot_taper_table(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Plot the scaled error and time of a `taper_table` against the taper, and return the axes."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install 'xlgm[plot]'.") from error
        ax = pyplot.subplots()[1]
    ax.plot(table.index, table["scaled_error"], "o-", label="Frobenius error")
    ax.plot(table.index, table["scaled_seconds"], "+-", label="time to factorise")
    ax.set(xlabel="taper range", ylabel="scaled from 0 to 1")
    ax.legend()
    return ax
