"""The recipe "add a domain": cells in polar coordinates, defined here with no edit to the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xlgm
from xlgm.geo.domains import Raster, base, raster


@dataclass(frozen=True, eq=False)
class Radar(Raster):
    """Rings of unit width round the origin of a plane, cut into equal sectors."""

    rings: int
    sectors: int

    y_dim, x_dim, crs, wraps = "radar_ring", "radar_sector", None, True
    coordinate_names = "east", "north"

    @classmethod
    def find(cls, obj):
        if {cls.y_dim, cls.x_dim} <= set(obj.dims):
            return cls(obj.sizes[cls.y_dim], obj.sizes[cls.x_dim])
        return None

    @property
    def shape(self):
        return self.rings, self.sectors

    def coordinates(self):
        angles = (np.arange(self.sectors) + 0.5) * 2 * np.pi / self.sectors
        places = np.outer(np.arange(self.rings) + 0.5, np.exp(1j * angles))
        return xr.Variable(self.dims, places.real), xr.Variable(self.dims, places.imag)

    def cell_of(self, x, y):
        radius, turns = np.hypot(x, y), np.arctan2(y, x) / (2 * np.pi) % 1
        inside = radius < self.rings
        ring, sector = (np.where(inside, index, 0).astype(int) for index in (radius, turns * self.sectors))
        return ring, sector, inside

    def cell_areas(self):
        return np.outer(2 * np.arange(self.rings) + 1, np.full(self.sectors, np.pi / self.sectors))


RADAR = Radar(5, 8)
FIELD = [xlgm.Matern(range=4.0, sd=1.0, approximation="exact")]


@pytest.fixture(scope="module")
def scans():
    x, y = RADAR.coordinates()
    noise = xr.Variable(("scan", *RADAR.dims), np.random.default_rng(0).normal(size=(6, *RADAR.shape)))
    return xr.Dataset({"echo": noise + np.sin(x / 2) + y / 4, "height": np.cos(y)})


def as_sites(ds):
    x, y = RADAR.centres()
    sites = ds.stack(site=RADAR.dims, create_index=False)
    return sites.assign_coords(site_x=("site", x), site_y=("site", y))


def test_a_fit_and_its_map_are_those_of_the_same_data_as_sites(scans):
    ds = scans.isel(scan=0)
    fit, expected = (data.lgm.fit("echo ~ height", latent=FIELD) for data in (ds, as_sites(ds)))
    assert_allclose(fit.summary(), expected.summary(), atol=1e-6)
    maps = fit.predict()
    assert maps.response_mean.dims == RADAR.dims
    assert_allclose(maps.response_mean.values.ravel(), expected.predict().response_mean, atol=1e-6)


def test_max_and_smooth_is_that_of_the_same_data_as_sites(scans):
    maps, expected = (
        data.lgm.max_and_smooth("echo ~ 1", latent=FIELD, replicates="scan").predict()
        for data in (scans, as_sites(scans))
    )
    for name in ("Intercept_mean", "Intercept_sd"):
        assert_allclose(maps[name].values.ravel(), expected[name], atol=1e-6)


def test_the_default_markov_field_is_drawn_at_the_cells(scans):
    import matplotlib.pyplot as plt

    fit = scans.lgm.max_and_smooth("echo ~ 1", xlgm.Gaussian(sd=1.0), replicates="scan", integration="mode")
    dots = np.ravel(fit.plot.mean())[0].collections[0]
    assert_allclose(dots.get_offsets(), np.column_stack(RADAR.centres()))
    assert_allclose(dots.get_array(), fit.predict().Intercept_mean.values.ravel())
    plt.close("all")


def test_a_fit_at_sites_is_saved_and_needs_the_class_to_open(scans, tmp_path, monkeypatch):
    monkeypatch.setattr(Radar, "crs", xlgm.geo.crs.as_crs(32632))
    x, y, rain = np.random.default_rng(1).uniform(-3, 3, (3, 30))
    ds = scans[["height"]].lgm.add_sites(pd.DataFrame({"x": x, "y": y, "rain": rain}), crs=32632)
    fit = ds.lgm.fit("rain ~ height + east", xlgm.Gaussian(1.0), FIELD)
    for grid in (False, True):
        path = fit.save(tmp_path / "fit.nc", grid=grid)
        assert_allclose(xlgm.load(path).predict("sites").response_mean, fit.predict("sites").response_mean)
    others = [kind for kind in base.DOMAIN_CLASSES if kind is not Radar]
    monkeypatch.setattr(raster, "DOMAIN_CLASSES", others)
    with pytest.raises(xlgm.InputError, match="import it before loading"):
        xlgm.load(path)
