"""Barrier fields: their cost over a stationary field's on the same lattice, and the archipelago's larvae."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from measure import report, timed

import xlgm


def simulated(count=400):
    """Sites among 30 small islands and a thin peninsula. Most cells are water, which is the costliest case."""
    rng = np.random.default_rng(0)
    islands = shapely.buffer(shapely.points(rng.random((30, 2))), rng.uniform(0.005, 0.04, 30))
    land = shapely.union_all([*islands, shapely.box(0.5, -9, 0.503, 0.6)])
    points = rng.random((count, 2))
    points = points[~shapely.intersects_xy(land, *points.T)]
    field = np.sin(points @ rng.normal(0, 8, (2, 40)) + rng.uniform(0, 2 * np.pi, 40)).sum(axis=1) / 6
    table = pd.DataFrame(points, columns=["x", "y"])
    table = table.assign(value=field + rng.normal(0, 0.5, len(field)), count=rng.poisson(np.exp(field)))
    return xlgm.from_sites(table, x="x", y="y", crs=None), land


def against_stationary():
    """The sites are few, so that the stationary fit's comparison with the exact model costs little."""
    ds, land = simulated()

    def seconds(formula, family, resolution, **barrier):
        field = xlgm.Matern(approximation=xlgm.SPDE(resolution=resolution), **barrier)
        return timed(lambda: ds.lgm.fit(formula, family, [field]))[0]

    seconds("count ~ 1", "poisson", 0.1, barrier=land)  # loads the compiled code
    for formula, family in (("value ~ 1", "gaussian"), ("count ~ 1", "poisson")):
        ratio = seconds(formula, family, 0.015, barrier=land) / seconds(formula, family, 0.015)
        report(f"barrier over stationary fit, same lattice, {family}", ratio, at_most=4, unit="times")


def archipelago(folder):
    hauls = pd.read_csv(folder / "archipelago_larvae.csv").drop(columns=["x", "y"])
    ds = xlgm.from_sites(hauls, x="easting", y="northing", crs=3067, resolution=400)

    def fit_and_map():
        latent = [xlgm.Matern(within=folder / "archipelago_water.geojson"), xlgm.Nugget()]
        return ds.lgm.fit("smelt ~ 1", xlgm.Poisson("exposure"), latent).predict()

    report("the archipelago's larvae: fit and map", timed(fit_and_map)[0], at_most=30, unit="s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds the files of examples/larvae.py")
    folder = parser.parse_args().folder
    against_stationary()
    if folder:
        archipelago(folder)
    else:
        print("The archipelago is skipped: give the folder that holds its files.")
