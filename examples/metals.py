"""Two metals in the Meuse flood plain: zinc, measured everywhere, improves the map of lead, measured at few sites.

Data: Ruud van Rijn and Mathieu Rikken (1993). Four in five of the lead readings are set aside here.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import xlgm

ds = xlgm.tutorial.open_dataset("meuse")
ds["lead"] = ds["lead"].where(np.arange(ds.sizes["site"]) % 5 == 0)

alone = ds.lgm.fit("lead ~ np.sqrt(dist)", "log_normal")
joint = ds.lgm.fit_joint(
    {name: xlgm.Response(f"{name} ~ np.sqrt(dist)", "log_normal") for name in ("zinc", "lead")}
)
print(joint)

# Each fold leaves out some of the lead, and keeps all the zinc.
lead = joint.response("lead")
scores = xlgm.compare({"alone": alone.cross_validate(), "joint": lead.cross_validate()})
print(scores.round(2))

_, axes = plt.subplots(1, 2, figsize=(10, 5.5), layout="constrained")
for ax, post in zip(axes, (alone, lead)):
    post.plot.mean(ax=ax)
Path("output").mkdir(exist_ok=True)
plt.savefig("output/metals.png", dpi=120)
