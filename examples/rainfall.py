"""The 100-year daily summer rainfall around Zurich, from 79 stations' annual maxima, by Max-and-Smooth.

Data: packaged by Mathieu Ribatet in the R package SpatialExtremes.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import xlgm

ds = xlgm.tutorial.open_dataset("swiss_rain").sel(x=slice(640e3, 775e3), y=slice(300e3, 200e3))

# One storm sets the year's maximum at many stations. The column of years tells which maxima go together.
post = ds.lgm.max_and_smooth(
    "rain ~ 1",
    "gev",
    {"Intercept": [xlgm.Matern()], "log_scale": [xlgm.Matern()], "shape": []},
    groups="station",
    replicates="year",
    covariates={"Intercept": "~ elevation", "log_scale": "~ elevation"},
)
print(post)

level = {"level_100": xlgm.GEV.return_level(100)}
stations = post.predict("sites", derived=level, quantiles=[0.025, 0.975]).median("site")
lower, upper = stations.level_100_quantile.values
print(
    f"\nAt a typical station it is {stations.level_100_mean:.0f} mm, with a 95% interval of {lower:.0f} to {upper:.0f}."
)

Path("output").mkdir(exist_ok=True)
post.predict(derived=level, quantiles=[0.025, 0.975]).lgm.to_geotiff("output/rainfall.tif")
post.plot("level_100", derived=level)
plt.savefig("output/rainfall.png", dpi=120)
