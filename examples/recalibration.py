"""Recalibrating seasonal forecasts of summer temperature over central Europe, by Max-and-Smooth.

Data: Stefan Siegert.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import xlgm

ds = xlgm.tutorial.open_dataset("seasonal_t2m_europe")

post = ds.lgm.max_and_smooth("observed ~ forecast", replicates="year")
print(post)

print("\nLeaving out one year at a time:")
scores = post.cross_validate("year").scores.to_pandas()
print(scores[["mse", "crps", "width", "coverage"]].round(3))

post.plot.smoothing("forecast")
Path("output").mkdir(exist_ok=True)
plt.savefig("output/recalibration.png", dpi=120)
