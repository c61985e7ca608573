"""Time and peak memory of district estimates from joint draws, as the grid grows.

Each size runs in a process of its own. The target is 1,000 draws over 1,000 × 1,000 cells in under 2 GB on
two workers, with a time about linear in the cells.

    python benchmarks/aggregate.py [--sides 250 500 1000] [--draws 1000] [--sites 200] [--field exact]
"""

import argparse

import dask
import numpy as np
import shapely
import xarray as xr
from measure import in_own_process, report, timed
from simulate import survey

import xlgm

FIELDS = {"exact": "exact", "circulant": xlgm.Circulant(), "spde": xlgm.SPDE()}


def problem(side, sites, field):
    """A fitted simulated survey on side × side cells, and 100 districts that tile them."""
    table, coarse = survey(sites)
    rng, centres = np.random.default_rng(0), (np.arange(side) + 0.5) / side
    covariate = coarse.covariate.sel(x=centres, y=centres, method="nearest").values
    rasters = {"covariate": covariate, "people": rng.lognormal(size=(side, side))}
    ds = xr.Dataset(
        {name: (("y", "x"), values) for name, values in rasters.items()}, {"y": centres, "x": centres}
    )
    latent = [xlgm.Matern(approximation=FIELDS[field])]
    post = ds.lgm.add_sites(table, x="x", y="y").lgm.fit(
        "positive ~ covariate", xlgm.Binomial("examined"), latent
    )
    square = shapely.box(0, 0, 1, 1)
    cells = shapely.voronoi_polygons(shapely.multipoints(rng.random((100, 2))), extend_to=square)
    return post, shapely.intersection(shapely.get_parts(cells), square)


def measure(side, draws, sites, field):
    post, districts = problem(side, sites, field)
    # Each worker holds one batch of draws.
    with dask.config.set(num_workers=2):
        return timed(lambda: post.aggregate(districts, weights="people", draws=draws))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sides", type=int, nargs="+", default=[250, 500, 1000])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--sites", type=int, default=200)
    parser.add_argument("--field", choices=FIELDS, default="exact")
    options = parser.parse_args()
    print(f"{options.draws:,} draws, {options.sites:,} sites, {options.field} field")
    for side in options.sides:
        seconds, peak = in_own_process(measure, side, options.draws, options.sites, options.field)
        report(
            f"{side**2:,} cells ({seconds:.1f} s): a cell and draw",
            1e9 * seconds / side**2 / options.draws,
            unit="ns",
        )
        report("  peak memory", peak, at_most=2, unit="GB")


if __name__ == "__main__":
    main()
