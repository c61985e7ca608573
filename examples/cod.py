"""Pacific cod in Queen Charlotte Sound: presence by year, with a field that persists, and a forecast.

Data: Fisheries and Oceans Canada.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import xlgm

ds = xlgm.tutorial.open_dataset("pcod")

# The surveys are one or two years apart, and rho is the correlation at one year.
post = ds.lgm.fit("present ~ poly(np.log(depth), 2)", "binomial", [xlgm.Matern(over=xlgm.AR1("year"))])
print(post)

maps = post.predict(at={"year": [2003, 2009, 2017, 2020]})
maps.prevalence_mean.plot(col="year", vmin=0, vmax=1, xticks=[4e5, 5e5])
Path("output").mkdir(exist_ok=True)
plt.savefig("output/cod.png", dpi=120)
