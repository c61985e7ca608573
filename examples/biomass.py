"""Pacific cod in Queen Charlotte Sound: the total biomass in each year, from a Tweedie model in space and time.

Data: Fisheries and Oceans Canada. The density is taken to be in kg/km².
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import shapely
import xarray as xr

import xlgm

ds = xlgm.tutorial.open_dataset("pcod")

# For separate models of presence and of the catch where there is one, the family is "delta".
post = ds.lgm.fit(
    "density ~ C(year) + poly(np.log(depth), 2)", "tweedie", [xlgm.Matern(over=xlgm.AR1("year"))]
)
print(post)

# Each cell with a depth is 4 km² of the surveyed area, so these weights turn kg/km² into tonnes.
sound = shapely.multipoints([[ds.x.min(), ds.y.min()], [ds.x.max(), ds.y.max()]]).envelope.buffer(2000)
weights = xr.where(ds.depth.notnull(), 4 / 1000, 0)
index = post.aggregate(sound, weights=weights, how="total", at={"year": np.unique(ds.year)})
print(index[["year", "median", "lower", "upper"]].round())

plt.fill_between(index["year"], index["lower"], index["upper"], alpha=0.3)
plt.plot(index["year"], index["median"], marker="o")
plt.ylabel("Biomass (t), with its 95% interval")
Path("output").mkdir(exist_ok=True)
plt.savefig("output/biomass.png", dpi=120)
