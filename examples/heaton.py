"""Filling the clouds in a satellite image of land-surface temperature, with fields at two scales.

Data: NASA MODIS, as used in the competition of Heaton et al. (2019).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import xlgm

ds = xlgm.tutorial.open_dataset("heaton")

# The fit warns: with data this precise, a lattice on the pixels is a measurably different model from the
# continuous Matérn. Its hyperparameters are the lattice's own, and the held-out scores below test its maps.
post = ds[["train"]].lgm.fit("train ~ 1", latent=[xlgm.Matern(name="fine"), xlgm.Matern(name="broad")])
print(post)
maps = post.predict(observation=True)

held_out = (ds.train.isnull() & ds.truth.notnull()).values
error, sd = (ds.truth - maps.observation_mean).values[held_out], maps.observation_sd.values[held_out]
score = error / sd
crps = sd * (score * (2 * norm.cdf(score) - 1) + 2 * norm.pdf(score) - 1 / np.sqrt(np.pi))
print(
    f"\nOn {held_out.sum():,} held-out cells: RMSE {np.sqrt(np.mean(error**2)):.3f}, CRPS {crps.mean():.3f},"
)
print(f"and 95% intervals cover {np.mean(np.abs(score) < 1.96):.3f}.")

_, axes = plt.subplots(1, 3, figsize=(16, 3.4), layout="constrained")
for axis, image in zip(axes, (ds.train, maps.response_mean, maps.response_sd)):
    image.plot(ax=axis)
Path("output").mkdir(exist_ok=True)
plt.savefig("output/heaton.png", dpi=120)
