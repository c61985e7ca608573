"""Lead in moss in Galicia, whose sites of 1997 were chosen preferentially (Diggle, Menezes and Su 2010).

Run ``python galicia.py FOLDER``. The folder holds two objects of the R package PrevMap, in EPSG:32629: `galicia` as
galicia_lead.csv (x, y, lead, survey), and `galicia.boundary` as galicia_boundary.geojson.
"""

import sys
from pathlib import Path

import geopandas
import pandas as pd

import xlgm

folder = Path(sys.argv[1])
table = pd.read_csv(folder / "galicia_lead.csv").query("survey == 1997")
# One site lies just outside the boundary.
window = geopandas.read_file(folder / "galicia_boundary.geojson").buffer(1000)
grid = xlgm.from_sites(window.get_coordinates(), crs=32629, resolution=8000).drop_dims("site")
ds = grid.lgm.add_sites(table, crs=32629)

# The sites are a point pattern whose intensity has the field of the lead, times a loading.
lead = xlgm.Response("lead ~ 1", "log_normal")
post = ds.lgm.fit_joint({"lead": lead, "sites": xlgm.Response("~ 1", xlgm.PointProcess(window=window))})
print(post)

# The loading is negative: clean places were sampled more, so a fit that ignores it finds too little lead.
for name, fit in {
    "ignoring": ds.lgm.fit("lead ~ 1", "log_normal"),
    "allowing for": post.response("lead"),
}.items():
    print(
        f"Mean lead, {name} the choice of sites:\n",
        fit.aggregate(window)[["mean", "lower", "upper"]].round(2),
    )
