"""Line transects on simulated animals: a point process thinned by a half-normal detection function."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import xlgm
from xlgm.priors import Normal


def to_transect(x):
    """Transects run north, 2 km apart."""
    return abs(x % 2 - 1)


def log_detection(distance, log_scale):
    return -0.5 * (distance / np.exp(log_scale)) ** 2


rng = np.random.default_rng(0)
animals = pd.DataFrame(10 * rng.random((4000, 2)), columns=["x", "y"])
animals = animals[rng.random(4000) < 0.55 + 0.45 * np.sin(animals.x / 2) * np.cos(animals.y / 2)]
animals["distance"] = to_transect(animals.x)
seen = animals[rng.random(len(animals)) < np.exp(log_detection(animals.distance, np.log(0.3)))]

grid = xr.Dataset(coords={"y": np.arange(0.1, 10, 0.2), "x": np.arange(0.05, 10, 0.1)})
ds = grid.assign(distance=to_transect(grid.x)).lgm.add_sites(seen, x="x", y="y")

detection = xlgm.NonLinear(log_detection, {"log_scale": Normal(-1, 1)})
post = ds.lgm.fit("~ 1", xlgm.PointProcess(), predictor=detection)
print(post)

# At distance 0 every animal is seen, so the intensity there is the density.
total = post.aggregate(shapely.box(0, 0, 10, 10), how="total", at={"distance": 0}).iloc[0]
print(f"\n{len(seen)} of {len(animals)} simulated animals were seen. ", end="")
print(f"The estimate is {total['mean']:.0f} ({total['lower']:.0f} to {total['upper']:.0f}).")
