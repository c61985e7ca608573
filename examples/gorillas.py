"""Gorilla nests in the Kagwene Sanctuary, Cameroon: a log-Gaussian Cox process.

Data: the Wildlife Conservation Society Takamanda-Mone Landscape Project; Funwi-Gabga and Mateu (2012).
"""

from pathlib import Path

import matplotlib.pyplot as plt

import xlgm

ds = xlgm.tutorial.open_dataset("gorillas")
sanctuary = xlgm.tutorial.open_regions("gorillas_boundary")

post = ds.lgm.fit("~ elevation + vegetation", xlgm.PointProcess(window=sanctuary))
print(post)

nests = post.aggregate(sanctuary, how="total")
print(f"\n{ds.sizes['site']} nests were found. The intensity integrates to:")
print(nests[["mean", "sd", "lower", "upper"]].round())

Path("output").mkdir(exist_ok=True)
maps = post.predict(within=sanctuary)
maps.lgm.to_geotiff("output/gorillas.tif")
post.plot(within=sanctuary)
plt.savefig("output/gorillas.png", dpi=120)
