"""Child stunting in Benin: from a survey and rasters to a map, and to an estimate for each commune.

Data: packaged by Nathaniel Henry and Benjamin Mayala in the R package mbg.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import xlgm

ds = xlgm.tutorial.open_dataset("benin")
communes = xlgm.tutorial.open_regions("benin_communes")

# Neighbouring villages differ by more than binomial noise. Without the nugget, the field would follow that.
latent = [xlgm.Matern(), xlgm.Nugget()]
post = ds.lgm.fit("stunted ~ evi + np.log1p(access)", xlgm.Binomial(trials="examined"), latent)
print(post)
print(post.check())

Path("output").mkdir(exist_ok=True)
maps = post.predict(quantiles=[0.025, 0.975], exceedance=[0.3])
maps.lgm.to_geotiff("output/benin.tif")

table = post.aggregate(communes, weights="children", exceedance=[0.3])
table.to_file("output/benin_communes.gpkg")
print(table.nlargest(5, "mean")[["department", "commune", "mean", "lower", "upper"]].round(3))

post.plot(threshold=0.3)
plt.savefig("output/benin.png", dpi=120)
