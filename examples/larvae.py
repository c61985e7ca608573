"""Smelt larvae in the Finnish Archipelago Sea: a field whose correlation goes round the islands.

Data: Kallasvuo, Vanhatalo and Veneranta (2016), funded by VELMU and Natural Resources Institute Finland, as used by
Bakka et al. (2019). They state no licence, so xlgm neither ships nor downloads them.
Run ``python larvae.py FOLDER``. The folder holds the hauls as archipelago_larvae.csv, with `easting` and `northing`
in EPSG:3067, and the water as archipelago_water.geojson.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

import xlgm

folder = Path(sys.argv[1])
hauls = pd.read_csv(folder / "archipelago_larvae.csv", usecols=["smelt", "exposure", "easting", "northing"])
ds = xlgm.from_sites(hauls, x="easting", y="northing", crs=3067, resolution=400)

field = xlgm.Matern(within=folder / "archipelago_water.geojson")
post = ds.lgm.fit("smelt ~ 1", xlgm.Poisson("exposure"), [field, xlgm.Nugget()])
print(post)

Path("output").mkdir(exist_ok=True)
maps = post.predict(terms=["fixed", "field"])
maps.predictor_mean.lgm.to_geotiff("output/larvae.tif")

# The field's prior, at the fitted range: a fit whose noise is so large that the data say nothing.
known = xlgm.Matern(within=field.within, sd=1, range=post.summary().loc["field.range", "median"])
draws = ds.lgm.fit("smelt ~ 0", xlgm.Gaussian(sd=1e6), [known]).sample(1000).predictor
point = hauls.iloc[0]
here = draws.sel(x=point.easting, y=point.northing, method="nearest", drop=True)
correlation = xr.corr(draws, here, "draw")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained", sharey=True)
maps.predictor_mean.plot(ax=left, center=False, cbar_kwargs={"label": ""})
correlation.plot(ax=right, vmin=0, vmax=1, cmap="magma_r", cbar_kwargs={"label": ""})
right.plot(point.easting, point.northing, "c+")
left.set(title="Log density of smelt larvae", aspect="equal", facecolor="0.7")
right.set(title="Prior correlation with the marked point", aspect="equal", facecolor="0.7")
figure.savefig("output/larvae.png", dpi=110)
