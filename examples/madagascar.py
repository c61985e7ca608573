"""Malaria in Madagascar: a raster of incidence, from the cases of 2016 in 109 districts.

Data: Madagascar's National Malaria Control Programme, packaged by Simon Smart and Tim Lucas in the R package disagapp.
Run ``python madagascar.py FOLDER``. The folder holds that package's rasters as madagascar_population.tif,
madagascar_temperature.tif and madagascar_precipitation.tif, and its districts as madagascar_malaria.geojson, with
their `inc` rounded to `cases`.
"""

import sys
from pathlib import Path

import xlgm

folder = Path(sys.argv[1])
files = {name: folder / f"madagascar_{name}.tif" for name in ("population", "temperature", "precipitation")}
grid = xlgm.open_grid(files, counts=["population"], like=files["population"])
ds = grid.lgm.add_regions(folder / "madagascar_malaria.geojson")

post = ds.lgm.fit("cases ~ scale(temperature) + scale(precipitation)", "poisson", population="population")
print(post)

Path("output").mkdir(exist_ok=True)
post.predict().rate_mean.lgm.to_geotiff("output/madagascar.tif")

# The map, summed over each district with its own nugget, gives back the cases.
totals = post.aggregate("regions", how="total")
print(totals[["district", "cases", "mean", "lower", "upper"]].head().round())
