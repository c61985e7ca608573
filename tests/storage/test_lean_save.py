"""After ``save(grid=False)`` the observations are predicted as before."""

import numpy as np
import pytest
import xarray as xr
from textbook import survey

import xlgm

pytestmark = pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
FIELD = [xlgm.Matern(sd=1, range=0.5)]


@pytest.fixture(scope="module")
def ds():
    table = survey(40).assign(year=np.resize([2001, 2002], 40))
    table.loc[[3, 11], "value"] = np.nan
    grid = xr.Dataset(coords={"y": np.linspace(0, 1, 6), "x": np.linspace(0, 1, 6), "year": [2001, 2002]})
    height = np.sin(3 * grid.y) + grid.x
    grid = grid.assign(height=height, zone=np.round(2 * height), rain=(grid.year - 2000) * height**2)
    return grid.lgm.add_sites(table, x="x", y="y")


@pytest.mark.parametrize(
    "fit",
    [
        lambda ds: ds.lgm.fit("value ~ scale(height) + rain", latent=FIELD),
        lambda ds: ds.chunk(x=2).lgm.fit("value ~ 1", latent=[xlgm.IID("zone", sd=1, by="height")]),
        lambda ds: ds.assign(area=2 + ds.height).lgm.fit("count ~ C(zone)", xlgm.Poisson("area"), []),
        lambda ds: ds.lgm.fit("rain ~ height + C(zone)", latent=[]),
    ],
    ids=["covariates", "groups", "exposure", "response on the grid"],
)
def test_the_sites_are_predicted_without_the_rasters(ds, fit, tmp_path):
    post = back = fit(ds)
    for _ in range(2):
        back = xlgm.load(back.save(tmp_path / "fit.nc", grid=False))
        assert not any({"x", "y"} <= set(held.dims) for held in back._fitted.observations.places.ds.values())
        found, expected = (fit.predict("sites", observation=True) for fit in (back, post))
        xr.testing.assert_allclose(found, expected.broadcast_like(found), atol=1e-8)


def test_a_point_patterns_events_and_smoothed_groups(ds, tmp_path):
    cube = ds.drop_dims("site").assign(t=ds.rain + np.random.default_rng(0).normal(size=ds.rain.shape))
    options = {"covariates": "~ height", "latent": [xlgm.Nugget(sd=1)]}
    for post in (
        ds.lgm.fit("~ height", xlgm.PointProcess(), []),
        cube.lgm.max_and_smooth("t ~ 1", xlgm.Gaussian(sd=1), replicates="year", **options),
    ):
        back = xlgm.load(post.save(tmp_path / "fit.nc", grid=False))
        xr.testing.assert_allclose(back.predict("sites"), post.predict("sites"), atol=1e-8)


def test_a_file_without_values_at_the_sites_predicts_the_fitted_ones(ds, tmp_path, monkeypatch):
    post = ds.lgm.fit("value ~ height", latent=[])
    with monkeypatch.context() as patch:
        # As format 1 was written.
        patch.setattr(
            "xlgm.posterior.save.without_rasters", lambda *_: ds.drop_vars(["height", "zone", "rain"])
        )
        back = xlgm.load(post.save(tmp_path / "fit.nc", grid=False))
    with pytest.warns(xlgm.XlgmWarning, match="other 2 predictions are NaN"):
        found = back.predict("sites").predictor_mean
    xr.testing.assert_allclose(found, post.predict("sites").predictor_mean.where(ds.value.notnull()))


def test_another_layer_of_an_omitted_raster_is_refused(ds, tmp_path):
    back = xlgm.load(ds.lgm.fit("value ~ rain + year", latent=[]).save(tmp_path / "fit.nc", grid=False))
    with pytest.raises(xlgm.InputError, match="'rain' is not known for another 'year'"):
        back.predict("sites", at={"year": 2002})
    assert back.predict("sites", at={"year": 2002, "rain": 1}).predictor_mean.notnull().all()
