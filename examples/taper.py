"""Choose a taper by its error and cost, on a simulated survey like that of Evangelou (2019, section 4.1).

Writes taper.png, and compares the full-scale and predictive-process fits with the exact one.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special
from scipy.spatial.distance import cdist

import xlgm

rng = np.random.default_rng(0)
table = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"])
covariance = 0.5 * np.exp(-cdist(table, table) / 0.4) + 0.05 * np.eye(len(table))
predictor = table.x + table.y - 1 + np.linalg.cholesky(covariance) @ rng.standard_normal(len(table))
table["positive"] = rng.binomial(100, special.expit(predictor))
ds = xlgm.from_sites(table, x="x", y="y", crs=None, resolution=0.05)

guess = xlgm.Exponential(scale=0.5, approximation=xlgm.FullScale(knots=36))
tapers = xlgm.taper_table(ds, guess, np.linspace(0.1, 1, 10))
print(tapers.round(4))
figure = Figure()
xlgm.plot_taper_table(tapers, ax=figure.subplots())
figure.savefig("taper.png")

means = {}
for approximation in ["exact", xlgm.FullScale(knots=36, taper=0.2), xlgm.PredictiveProcess(knots=36)]:
    latent = [xlgm.Exponential(approximation=approximation), xlgm.Nugget(ratio=0.1)]
    post = ds.lgm.fit("positive ~ x + y", xlgm.Binomial(trials=100), latent)
    means[str(approximation)] = post.summary()["mean"]
print(pd.DataFrame(means).round(3).to_string())
