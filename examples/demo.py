"""The main job, offline, on a simulated survey: from a table and rasters to a map in a GeoTIFF."""

from pathlib import Path

import matplotlib.pyplot as plt

import xlgm

ds = xlgm.tutorial.open_dataset("simulated_survey")
print(f"A simulated survey of {ds.sizes['site']} sites.\n")

post = ds.lgm.fit("positive ~ elevation + vegetation", xlgm.Binomial(trials="examined"))
print(post)

Path("output").mkdir(exist_ok=True)
maps = post.predict(quantiles=[0.025, 0.975], exceedance=[0.3])
maps.lgm.to_geotiff("output/demo.tif")

post.plot(threshold=0.3)
plt.suptitle("A simulated survey")
plt.savefig("output/demo.png", dpi=120)
print("\nWrote output/demo.tif and output/demo.png.")
