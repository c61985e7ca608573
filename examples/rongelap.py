"""Radionuclide counts on Rongelap, with the model and the θ grid of Eidsvik and Rue (2006).

Data: Diggle, Harper and Simon (1997); Diggle, Tawn and Moyeed (1998).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import xlgm
from xlgm.priors import Normal, Uniform

ds = xlgm.tutorial.open_dataset("rongelap")

post = ds.lgm.fit(
    "counts ~ 1",
    xlgm.Poisson(exposure="time"),
    [xlgm.Exponential(sd=Uniform(0.2, 1), scale=Uniform(50, 350))],
    coefficient_prior=Normal(1.5, 1),
    method="laplace",
    integration={"field.sd": np.linspace(0.2, 1, 50), "field.scale": np.linspace(50, 350, 50)},
)
print(post)

island = xlgm.tutorial.open_regions("rongelap_border")
_, axes = plt.subplots(1, 3, figsize=(15, 3.6), layout="constrained")
post.plot.mean(ax=axes[0], within=island)
post.plot.sd(ax=axes[1], within=island)
post.plot.theta(ax=axes[2])
Path("output").mkdir(exist_ok=True)
plt.savefig("output/rongelap.png", dpi=120)
