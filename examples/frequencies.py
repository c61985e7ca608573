"""Malaria in The Gambia, from a table of frequencies: each kind of child in a village is one row, with a weight.

Data: Thomson et al. (1999); Diggle, Moyeed, Rowlingson and Thomson (2002).
"""

import xlgm

ds = xlgm.tutorial.open_dataset("gambia")
children = ds[["pos", "netuse", "treated"]].to_dataframe()
table = (
    children.value_counts(["site_x", "site_y", "pos", "netuse", "treated"]).rename("children").reset_index()
)
print(f"{len(children)} children in {len(table)} rows")

model = {
    "formula": "pos ~ netuse + treated",
    "family": "binomial",
    "latent": [xlgm.Exponential(sd=xlgm.priors.PCSd(3, 0.05), scale=xlgm.priors.LogNormal(9, 1))],
    "coefficient_prior": xlgm.priors.Normal(0, 3),
    "method": "laplace",
}
post = xlgm.from_sites(table, x="site_x", y="site_y", crs=32628).lgm.fit(**model, weights="children")
print(post)

# The posterior is that of the table with a row for each child.
expected = ds.lgm.fit(**model).summary()
difference = (post.summary()["mean"] - expected["mean"]) / expected["sd"]
print(f"The means differ by at most {difference.abs().max():.4f} sd")
