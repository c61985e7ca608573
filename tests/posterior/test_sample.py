"""Joint draws on whole grids, by each of the ways to draw a field."""

import dask
import numpy as np
import pytest
import xarray as xr
from textbook import on_plane, survey

import xlgm

TABLE = survey(80)


@pytest.mark.parametrize(
    ("crs", "field"),
    [
        (None, xlgm.Exponential(sd=0.8, scale=0.1, approximation=xlgm.Circulant())),
        (None, xlgm.Matern()),
        (None, xlgm.Matern(sd=2, range=6)),
        (None, xlgm.Matern(sd=0.8, range=0.3, anisotropy=(3, 60))),
        (4326, xlgm.Matern(sd=0.8, range=30)),
        (None, xlgm.Matern(sd=0.8, range=0.3, approximation=xlgm.SPDE(0.03))),
    ],
    ids=["on nodes", "off nodes", "long range", "anisotropic", "longitude and latitude", "spde"],
)
def test_draws_agree_with_predict(crs, field):
    ds = xlgm.from_sites(TABLE, x="x", y="y", crs=crs, resolution=0.027)
    post = ds.lgm.fit("positive ~ 1", xlgm.Binomial("examined"), [field], method="laplace")
    maps, draws = post.predict(), post.sample(1000)
    assert draws.prevalence.dims == ("draw", "y", "x") and draws.sizes["x"] * draws.sizes["y"] > 1300
    for name in ("predictor", "prevalence"):
        errors = (draws[name].mean("draw") - maps[f"{name}_mean"]) / maps[f"{name}_sd"]
        ratios = draws[name].std("draw") / maps[f"{name}_sd"]
        assert abs(errors).max() < 5 / np.sqrt(1000)
        assert abs(ratios - 1).max() < 0.12 and abs(ratios.mean() - 1) < 0.03


def test_draws_depend_on_the_seed_alone():
    ds = on_plane(TABLE)
    post = ds.lgm.fit("value ~ 1")
    with dask.config.set(scheduler="synchronous"):
        draws = post.sample(20, ds.chunk(x=3), seed=4)
    xr.testing.assert_identical(draws, post.sample(20, seed=4))
    assert not np.allclose(draws.predictor, post.sample(20).predictor)


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(xlgm.TooLargeError, match="GB of memory"):
        on_plane(TABLE).lgm.fit("value ~ 1", integration="mode").sample(10**9)
