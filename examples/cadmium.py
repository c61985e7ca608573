"""Cadmium in the topsoil of the Meuse flood plain, where 21 of 155 samples lie under the limit of detection.

Data: the `meuse` table of the R package sp.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import shapely

import xlgm

ds = xlgm.tutorial.open_dataset("meuse")
# The table has 0.2 for each sample under the limit of 0.4. Ten others measured exactly 0.4, and get no limit.
ds["cadmium_below"] = (0.4 * ds["cadmium_censored"]).where(ds["cadmium_censored"] == 1)

post = ds.lgm.fit("cadmium ~ 1", xlgm.Censored(xlgm.LogNormal()))
print(post)

# A censored sample is scored by the probability of lying under its limit.
print(post.loo().scores.to_pandas().round(3))

sampled = shapely.concave_hull(shapely.multipoints(shapely.points(ds["site_x"], ds["site_y"])), 0.3).buffer(
    80
)
_, axes = plt.subplots(1, 2, figsize=(10, 5.5), layout="constrained")
post.plot.mean(ax=axes[0], within=sampled)
post.plot.exceedance(3, ax=axes[1], within=sampled)
Path("output").mkdir(exist_ok=True)
plt.savefig("output/cadmium.png", dpi=120)
