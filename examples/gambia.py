"""Malaria in 2,035 children of 65 Gambian villages: covariates of each child, and a map for one kind of child.

Data: Thomson et al. (1999); Diggle, Moyeed, Rowlingson and Thomson (2002).
"""

from pathlib import Path

import matplotlib.pyplot as plt

import xlgm

ds = xlgm.tutorial.open_dataset("gambia")

post = ds.lgm.fit("pos ~ age + netuse + treated + phc", "binomial", [xlgm.Exponential(), xlgm.IID("village")])
print(post)

child = {"age": 730, "netuse": 1, "treated": 0, "phc": 1}
_, axes = plt.subplots(2, figsize=(10, 6), layout="constrained")
post.plot.mean(at=child, ax=axes[0])
post.plot.sd(at=child, ax=axes[1])
Path("output").mkdir(exist_ok=True)
plt.savefig("output/gambia.png", dpi=120)
