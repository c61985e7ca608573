"""Trends in tropical sea surface temperature, 1991 to 2021, on a grid that has land.

Data: HadISST, Met Office Hadley Centre.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import shapely

import xlgm

annual = xlgm.tutorial.open_dataset("hadisst").groupby("time.year").mean()

post = annual.lgm.max_and_smooth("sst ~ year", replicates="year")
print(post)

# El Niño warms thousands of kilometres at once, so the cells are far from independent evidence.
decade, box = {"decade": lambda year: 10 * year}, shapely.box(160, -15, 179, 15)
independent = annual.lgm.max_and_smooth("sst ~ year", replicates="year", dependence="none")
print("\nThe trend from 160°E to 179°E, in °C a decade, with its 95% interval:")
for label, fit in (
    ("allowing for shared weather", post),
    ("if cells and years were independent", independent),
):
    trend = fit.aggregate(box, quantity="decade", derived=decade).iloc[0]
    print(f"  {trend['mean']:.3f} ({trend['lower']:.3f} to {trend['upper']:.3f}) {label}")

maps = post.predict(derived=decade, exceedance={"decade": [0]})
sea = maps.where(maps.status == 0)
_, axes = plt.subplots(2, figsize=(11, 5.5), layout="constrained")
sea.decade_mean.plot(ax=axes[0], cbar_kwargs={"label": "°C a decade"})
sea.decade_exceedance.plot(ax=axes[1], cbar_kwargs={"label": "probability of warming"})
Path("output").mkdir(exist_ok=True)
plt.savefig("output/sea_trends.png", dpi=120)
