"""Loa loa in Cameroon and Nigeria: where does prevalence exceed 20%, the threshold for treatment risk?

Data: Diggle et al. (2007); rasters from CGIAR-CSI (SRTM) and NASA LP DAAC.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import xlgm

ds = xlgm.tutorial.open_dataset("loaloa")

# Elevation was recorded at the villages too, and the map reads it from the raster.
post = ds.lgm.fit(
    "infected ~ elevation + np.maximum(elevation - 750, 0) + scale(evi)",
    xlgm.Binomial(trials="examined"),
    [xlgm.Exponential(), xlgm.Nugget()],
)
print(post)

Path("output").mkdir(exist_ok=True)
post.predict(exceedance=[0.2]).lgm.to_geotiff("output/loaloa.tif")
post.plot(threshold=0.2)
plt.savefig("output/loaloa.png", dpi=120)
