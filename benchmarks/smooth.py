"""The Smooth step on simulated cubes: its cost in the replicates and in the cells, and a million cells."""

import argparse
import sys
import tempfile

import dask.array
import numpy as np
import xarray as xr
from measure import in_own_process, report, timed
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import splu

import xlgm  # noqa: F401


def cube(rows, columns, years, lazy=False):
    """Regression data whose intercept, slope and log variance are Besag fields."""
    spectrum = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(side) / side) for side in (rows, columns)))
    spectrum[0, 0] = np.inf
    white = np.random.default_rng(0).normal(size=(3, rows, columns))
    fields = fft.idctn(white / np.sqrt(spectrum), axes=(1, 2), norm="ortho")
    level, slope, spread = fields * np.reshape([0.5, 0.15, 0.12], (3, 1, 1))
    rng = (dask.array if lazy else np).random.default_rng(1)
    options = {"chunks": (-1, 250, 250)} if lazy else {}
    forecast, noise = (rng.normal(size=(years, rows, columns), **options) for _ in range(2))
    observed, dims = level + slope * forecast + np.exp(spread / 2) * noise, ("year", "y", "x")
    return xr.Dataset(
        {"observed": (dims, observed), "forecast": (dims, forecast)},
        {"y": np.arange(rows), "x": np.arange(columns)},
    )


def smooth_seconds(side, years, repeats=1, integration="auto"):
    estimates = cube(side, side, years).lgm.maximize("observed ~ forecast", replicates="year")
    return timed(lambda: estimates.lgm.smooth(integration=integration).predict(), repeats)[0]


def shared_weather(side, years):
    """Estimates whose errors are blurred over three cells, and have the same size however many the years."""
    ds = cube(side, side, years)
    noise = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(years, side, side)), (0, 3, 3))
    observed = ds.observed.isel(year=0) + noise / noise.std() * np.sqrt(years / 50) * xr.ones_like(
        ds.forecast
    )
    return ds.assign(observed=observed, year=np.arange(years)).lgm.maximize(
        "observed ~ year", replicates="year"
    )


def station_estimates(count):
    """Of stations that share their weather, and a grid to map them on."""
    rng = np.random.default_rng(3)
    x, y = rng.uniform(0, 300, (2, count))
    values = np.sin(x / 40) + rng.normal(size=(50, 1)) + rng.normal(size=(50, count))
    ds = xr.Dataset(
        {"value": (("year", "site"), values)},
        {"site_x": ("site", x), "site_y": ("site", y), "x": np.arange(300.0), "y": np.arange(300.0)},
    )
    return ds.lgm.maximize("value ~ 1", replicates="year")


def cost_of_dependence():
    def seconds(estimates, dependence="auto", integration="auto", repeats=2):
        options = {"dependence": dependence, "integration": integration}
        return timed(lambda: estimates.lgm.smooth(**options).predict(), repeats)[0]

    cells, stations = shared_weather(100, 50), station_estimates(200)
    for label, estimates, integration in (
        ("100² cells", cells, "auto"),
        ("100² cells", cells, "mode"),
        ("200 stations on 300² cells", stations, "auto"),
    ):
        plain = seconds(estimates, "none", integration)
        ratio = seconds(estimates, "auto", integration) / plain
        report(f"{label}, {integration!r}, over 'none' ({plain:.1f} s)", ratio, at_most=3)
    few, many = shared_weather(60, 50), shared_weather(60, 1000)
    for integration in ("auto", "ccd"):
        ratio = seconds(many, "auto", integration) / seconds(few, "auto", integration)
        report(f"Shared weather at T = 1,000 over T = 50, by {integration!r}", ratio, at_most=1.3)
    auto, none = (few.lgm.smooth(dependence=dependence) for dependence in ("auto", "none"))
    plain = timed(lambda: none.sample(500), 2)[0]
    report(
        f"500 draws of 60² cells, over 'none' ({plain:.1f} s)", timed(lambda: auto.sample(500), 2)[0] / plain
    )


def both_steps(ds):
    return ds.lgm.max_and_smooth("observed ~ forecast", replicates="year")


def from_zarr(path):
    return timed(lambda: both_steps(xr.open_zarr(path, consolidated=False)).predict().compute())[0]


def splu_seconds(side):
    line = sparse.diags_array([-1.0, 2.05, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = sparse.kronsum(line, line, format="csc")
    return timed(lambda: splu(matrix))[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="of the cube read from Zarr; 0 skips it")
    parser.add_argument("--dependence", action="store_true", help="only the cost of shared replicates")
    side, paper = parser.parse_args().side, cube(21, 61, 23)
    cost_of_dependence()
    if parser.parse_args().dependence:
        sys.exit()
    report(
        "1,281 cells × 23 years, with 1,000 draws",
        timed(lambda: both_steps(paper).sample(1000), 3)[0],
        at_most=2,
        unit="s",
    )
    # The adaptive grid has as many points as the posterior's shape calls for, whereas the design's are fixed.
    for integration, most in (("ccd", 1.25), ("auto", None)):
        few, many = (smooth_seconds(60, years, 3, integration) for years in (10, 1000))
        report(f"Smooth at T = 1,000 over T = 10, by {integration!r} ({few:.1f} s)", many / few, at_most=most)
    small, large = smooth_seconds(100, 30), smooth_seconds(316, 30)
    report(f"Smooth of 316² cells over 100² ({small:.1f} s)", large / small, at_most=25)
    if side:
        with tempfile.TemporaryDirectory() as folder:
            cube(side, side, 30, lazy=True).astype("float32").to_zarr(folder, mode="w", consolidated=False)
            seconds, peak = in_own_process(from_zarr, folder)
        yardstick = in_own_process(splu_seconds, side)[0]
        report(
            f"{side:,}² × 30 from Zarr ({seconds:.0f} s) over one splu ({yardstick:.0f} s)",
            seconds / yardstick,
            at_most=20,
        )
        report("  peak memory", peak, at_most=8, unit="GB")
