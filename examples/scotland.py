"""Lip cancer in Scotland: relative risks by district, with BYM2 (Riebler et al. 2016).

Data: Kemp, Boyle, Smans and Muir (1985); Clayton and Kaldor (1987).
"""

from pathlib import Path

import matplotlib.pyplot as plt

import xlgm

ds = xlgm.tutorial.open_dataset("scotland")

# aff is the share of people who work in farming and fishing, so its coefficient is that of ten points more.
# With the expected cases as the exposure, the rate is the relative risk.
post = ds.lgm.fit("cases ~ I(10 * aff)", xlgm.Poisson(exposure="expected"))
print(post)
print(post.check())

risk = post.predict(quantiles=[0.025, 0.975], exceedance=[1]).lgm.to_geopandas()
print(risk.nlargest(5, "rate_mean")[["name", "rate_mean", "rate_exceedance_1"]])

Path("output").mkdir(exist_ok=True)
risk.to_file("output/scotland.gpkg")
post.plot(threshold=1)
plt.savefig("output/scotland.png", dpi=120)
