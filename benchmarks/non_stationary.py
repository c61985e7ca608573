"""A non-stationary field on simulated stationary data: its time, and how often its slopes' intervals hold zero."""

import argparse

import numpy as np
import pandas as pd
import xarray as xr
from measure import report, timed
from simulate import matern_raster

import xlgm

SIDE = 512
VARYING = xlgm.Matern(sd_by="z", range_by="z")


def survey(sites, seed=0):
    """Noisy measurements of a stationary field, with a smooth covariate that it does not depend on."""
    rng, centres = np.random.default_rng(seed), (np.arange(SIDE) + 0.5) / SIDE
    field, z = matern_raster(rng, SIDE, 1, 0.2), matern_raster(rng, SIDE, 1.5, 0.4)
    row, column = np.divmod(rng.choice(SIDE**2, sites, replace=False), SIDE)
    value = 0.5 * z[row, column] + field[row, column] + 0.3 * rng.standard_normal(sites)
    table = pd.DataFrame({"x": centres[column], "y": centres[row], "value": value})
    return xr.Dataset({"z": (("y", "x"), z)}, {"y": centres, "x": centres}).lgm.add_sites(table, x="x", y="y")


def fit(ds, field):
    return ds.lgm.fit("value ~ z", latent=[field])


def times(sites):
    ds, repeats = survey(sites), 3 if sites < 1000 else 1
    stationary, _ = timed(lambda: fit(ds, xlgm.Matern()), repeats)
    varying, _ = timed(lambda: fit(ds, VARYING), repeats)
    print(f"{sites:,} sites: stationary {stationary:.2f} s, with both slopes {varying:.2f} s")
    report("  time over that of the stationary fit", varying / stationary, at_most=4)


def coverage(seeds, sites=200):
    summaries = [fit(survey(sites, seed + 1), VARYING).summary() for seed in range(seeds)]
    for name in ("field.sd_slope", "field.range_slope"):
        share = np.mean([table.lower[name] < 0 < table.upper[name] for table in summaries])
        least = 0.95 - 2 * np.sqrt(0.95 * 0.05 / seeds)
        report(f"95% intervals of {name} that hold 0, of {seeds}", share, at_least=round(least, 3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="*", default=[200, 20_000])
    parser.add_argument("--seeds", type=int, default=100, help="how many surveys the coverage is measured on")
    arguments = parser.parse_args()
    # These compile the kernels of both solvers.
    for approximation in ("exact", xlgm.Vecchia(), xlgm.SPDE()):
        fit(survey(100), xlgm.Matern(sd=1, range=0.3, approximation=approximation))
    for sites in arguments.sites:
        times(sites)
    if arguments.seeds:
        coverage(arguments.seeds)
