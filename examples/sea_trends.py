"""Trends in tropical sea surface temperature, 1991 to 2021, on a grid that has land.

Data: HadISST, Met Office Hadley Centre.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import xlgm

annual = xlgm.tutorial.open_dataset("hadisst").groupby("time.year").mean()

post = annual.lgm.max_and_smooth("sst ~ year", replicates="year")
print(post)

maps = post.predict(derived={"decade": lambda year: 10 * year}, exceedance={"decade": [0]})
sea = maps.where(maps.status == 0)
_, axes = plt.subplots(2, figsize=(11, 5.5), layout="constrained")
sea.decade_mean.plot(ax=axes[0], cbar_kwargs={"label": "°C a decade"})
sea.decade_exceedance.plot(ax=axes[1], cbar_kwargs={"label": "probability of warming"})
Path("output").mkdir(exist_ok=True)
plt.savefig("output/sea_trends.png", dpi=120)
