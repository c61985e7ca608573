"""A grid of 10 × 10 cells on the unit square, for the tests of decisions."""

import geopandas
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import xlgm

FIELD = {"sd": 0.8, "range": 0.4}
CENTRES = np.arange(0.05, 1, 0.1)
CELLS = pd.DataFrame({"x": np.tile(CENTRES, 10), "y": np.repeat(CENTRES, 10)})
QUARTERS = geopandas.GeoDataFrame(
    {"name": list("abcd")},
    geometry=[shapely.box(a, b, c, d) for a, c in ((0, 0.43), (0.43, 1)) for b, d in ((0, 0.56), (0.56, 1))],
)


def square():
    people = np.random.default_rng(5).integers(1, 100, (10, 10)).astype(float)
    return xr.Dataset({"people": (("y", "x"), people)}, {"y": CENTRES, "x": CENTRES})


def with_sites(table):
    return square().lgm.add_sites(table, x="x", y="y", crs=None)


def exact_fit(table):
    """A fit whose posterior is that of simple kriging."""
    return with_sites(table).lgm.fit("value ~ 0", xlgm.Gaussian(0.3), [xlgm.Matern(**FIELD)])
