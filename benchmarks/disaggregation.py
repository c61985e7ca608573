"""Counts by polygon to a raster, all by default: Madagascar's time, and coverage and memory on simulated counts."""

import argparse
import warnings
from pathlib import Path

import geopandas
import numpy as np
import shapely
import xarray as xr
from measure import in_own_process, report, timed

import xlgm


def madagascar(folder, family):
    files = {
        name: folder / f"madagascar_{name}.tif" for name in ("population", "temperature", "precipitation")
    }
    grid = xlgm.open_grid(files, counts=["population"], like=files["population"])
    ds = grid.lgm.add_regions(folder / "madagascar_malaria.geojson")
    formula = "cases ~ scale(temperature) + scale(precipitation)"
    seconds, post = timed(lambda: ds.lgm.fit(formula, family, population="population"))
    report(f"Madagascar, {family}: the fit", seconds, at_most=30, unit="s")
    report("  its map", timed(post.predict)[0], unit="s")
    own, back = post.predict("regions"), post.aggregate("regions", draws=4000)
    gaps = (back["mean"] - own.rate_mean.values) / own.rate_sd.values
    report("  aggregated back, the largest gap to a district's own mean", gaps.abs().max(), unit="sd")


def matern_field(rng, side, length):
    """Of ν = 1 and unit variance, as filtered noise on a larger torus."""
    frequencies = 2 * np.pi * np.fft.fftfreq(2 * side)
    root = 1 / (8 / length**2 + np.add.outer(frequencies**2, frequencies**2))
    field = np.fft.ifft2(np.fft.fft2(rng.standard_normal(root.shape)) * root).real
    return field[:side, :side] / np.sqrt(np.mean(root**2))


def simulated(seed, side, count):
    """People gather in towns, and so do the districts. Each has noise of its own, with sd 0.2."""
    rng, axis = np.random.default_rng(seed), np.arange(side) + 0.5
    rain = 0.8 * matern_field(rng, side, side / 3) + 0.6 * rng.standard_normal((side, side))
    people = 3000 * count / side**2 * np.exp(1.2 * matern_field(rng, side, side / 8))
    truth = -3.5 + 0.5 * rain + 0.7 * matern_field(rng, side, side / 4)
    centres = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
    seats = rng.choice(centres, count, replace=False, p=np.sqrt(people).ravel() / np.sqrt(people).sum())
    seats = shapely.multipoints(seats + rng.uniform(-0.4, 0.4, seats.shape))
    shapes = shapely.clip_by_rect(shapely.get_parts(shapely.voronoi_polygons(seats)), 0, 0, side, side)
    squares = shapely.box(*(centres - 0.5).T, *(centres + 0.5).T)
    district, cell = shapely.STRtree(squares).query(shapes, "intersects")
    shares = shapely.area(shapely.intersection(shapes[district], squares[cell]))
    means = np.bincount(district, shares * (people * np.exp(truth)).ravel()[cell])
    polygons = geopandas.GeoDataFrame(
        {"cases": rng.poisson(means * rng.lognormal(0, 0.2, count))}, geometry=shapes
    )
    grid = xr.Dataset({"rain": (("y", "x"), rain), "people": (("y", "x"), people)}, {"y": axis, "x": axis})
    return grid.lgm.add_regions(polygons), truth


def coverage(seed, side, count):
    """With the seconds of the fit."""
    warnings.simplefilter("ignore", xlgm.XlgmWarning)
    ds, truth = simulated(seed, side, count)
    seconds, post = timed(lambda: ds.lgm.fit("cases ~ rain", "poisson", population="people"))
    lower, upper = post.predict(quantiles=[0.025, 0.975]).predictor_quantile.transpose("quantile", ...).values
    return np.mean((lower < truth) & (truth < upper)), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that examples/madagascar.py reads")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--sides", type=int, nargs="*", default=[125, 250, 500])
    options = parser.parse_args()
    warnings.simplefilter("ignore", xlgm.XlgmWarning)
    # These come first, since a child process starts with its parent's peak.
    for side in options.sides:
        (share, seconds), peak = in_own_process(coverage, 0, side, 300)
        report(f"300 districts on {side**2:,} cells", seconds, unit="s")
        report("  coverage", share)
        report("  peak memory", peak, unit="GB")
    if options.seeds:
        mean = np.mean([coverage(seed, 30, 80)[0] for seed in range(options.seeds)])
        report(
            f"Coverage of cells, over {options.seeds} maps of 80 districts", mean, at_least=0.92, at_most=0.97
        )
    for family in ("poisson", "negative_binomial") if options.data else ():
        madagascar(options.data, family)
