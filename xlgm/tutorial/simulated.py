"""Simulated data sets, which need no download and come with their truth."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..geo.crs import as_crs
from ..geo.domains.grid import Grid
from ..geo.marking import attach_crs
from ..geo.polygons import read_regions
from ..geo.readers.assemble import add_sites

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_CREDIT = "Simulated by xlgm. It describes no real place or people."


def _grid(rows: int, columns: int, cell: float) -> Grid:
    x, y = 400_000 + cell * (np.arange(columns) + 0.5), 1_100_000 - cell * (np.arange(rows) + 0.5)
    return Grid("x", "y", x, y, as_crs(32631))


def _matern_field(
    random: np.random.Generator, shape: tuple[int, int], cells: float, nu: float = 1
) -> np.ndarray:
    """A Matérn field of unit variance whose range is ``cells``: filtered noise, cut from a larger torus."""
    torus = (2 * shape[0], 2 * shape[1])
    along_y, along_x = (2 * np.pi * np.fft.fftfreq(size) for size in torus)
    spectrum = (8 * nu / cells**2 + along_y[:, None] ** 2 + along_x**2) ** -(nu + 1)
    field = np.fft.ifft2(np.fft.fft2(random.standard_normal(torus)) * np.sqrt(spectrum / spectrum.mean()))
    return field.real[: shape[0], : shape[1]]


def survey() -> xr.Dataset:
    random, grid, count = np.random.default_rng(0), _grid(80, 100, 1000.0), 250
    elevation = 600 * np.exp(0.35 * _matern_field(random, grid.shape, 35, nu=1.5))
    vegetation = 0.5 + 0.35 * np.tanh(0.6 * _matern_field(random, grid.shape, 15, nu=1.5))
    population = np.round(60 * np.exp(0.9 * _matern_field(random, grid.shape, 15)))
    predictor = -1 - 0.002 * elevation + 2.5 * vegetation + 0.7 * _matern_field(random, grid.shape, 25)
    prevalence = 1 / (1 + np.exp(-predictor))
    rasters = {
        "elevation": (grid.dims, elevation, {"units": "m"}),
        "vegetation": (grid.dims, vegetation, {"long_name": "vegetation index"}),
        "population": (grid.dims, population, {"long_name": "people in the cell"}),
        "true_prevalence": (grid.dims, prevalence),
    }
    attrs = {
        "title": "A simulated prevalence survey",
        "credit": _CREDIT,
        "truth": "logit(prevalence) = -1 - 0.002 elevation + 2.5 vegetation "
        "+ Matern(nu=1, sd=0.7, range=25000)",
    }
    chance = np.sqrt(population).ravel()
    cells = random.choice(grid.size, count, replace=False, p=chance / chance.sum())
    x, y = (centres[cells] + random.integers(-450, 451, count) for centres in grid.centres())
    examined = random.integers(15, 61, count)
    positive = random.binomial(examined, prevalence.flat[cells])
    table = {"x": x, "y": y, "positive": positive, "examined": examined}
    return add_sites(attach_crs(xr.Dataset(rasters, {"y": grid.y, "x": grid.x}, attrs), grid.crs), table)


def districts() -> GeoDataFrame:
    """Twelve districts that tile the simulated survey's grid."""
    import shapely

    random, grid = np.random.default_rng(1), _grid(80, 100, 1000.0)
    centres = np.column_stack([axis.ravel() for axis in np.meshgrid(grid.x[12::25], grid.y[13::27])])
    centres += random.uniform(-8000, 8000, centres.shape)
    outline = shapely.box(*grid.bounds)
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=outline, ordered=True)
    regions = read_regions(shapely.intersection(shapely.get_parts(cells), outline), grid.crs)
    regions.insert(0, "district", [f"District {number}" for number in range(1, len(regions) + 1)])
    return regions


def cube() -> xr.Dataset:
    random, grid, years = np.random.default_rng(2), _grid(24, 32, 10_000.0), np.arange(1991, 2021)
    climate = 14 + 2 * _matern_field(random, grid.shape, 20, nu=2)
    trend = 0.025 + 0.02 * _matern_field(random, grid.shape, 16, nu=2)
    noise = 0.8 * np.exp(0.15 * _matern_field(random, grid.shape, 20, nu=2))
    weather = noise * random.standard_normal((len(years), *grid.shape))
    temperature = climate + trend * (years - years.mean())[:, None, None] + weather
    variables = {
        "temperature": (("year", *grid.dims), temperature, {"units": "degC"}),
        "true_trend": (grid.dims, trend, {"units": "degC/year"}),
    }
    attrs = {"title": "Simulated yearly temperatures with a smooth trend", "credit": _CREDIT}
    return attach_crs(xr.Dataset(variables, {"year": years, "y": grid.y, "x": grid.x}, attrs), grid.crs, grid)
