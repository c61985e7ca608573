import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from textbook import survey

import xlgm
from xlgm.linalg.fields import Lattice, smooth_sums
from xlgm.model.matern import matern_correlation


@pytest.mark.parametrize("nu", [0.5, 1, 2.5])
@pytest.mark.parametrize("range_", [3, 40, 1000])
def test_sums_over_scattered_sites_are_those_of_the_full_matrix(nu, range_):
    def correlation(distance):
        return matern_correlation(distance, float(nu), range_)

    rng, lattice = np.random.default_rng(0), Lattice([5e6, 0], [[0.2, 1], [1.5, 0]], (150, 100))
    points, weights = lattice.origin + rng.uniform(-30, 200, (40, 2)), rng.normal(size=(40, 3))
    exact = correlation(cdist(lattice.points(), points)) @ weights
    np.testing.assert_allclose(smooth_sums(correlation, lattice, points, weights), exact, rtol=0, atol=1e-7)


def test_draws_of_a_large_map_are_those_of_plain_kriging(monkeypatch):
    centres = np.linspace(0, 1, 240)
    ds = xr.Dataset(coords={"y": centres[::-1], "x": centres}).lgm.add_sites(
        survey(30), x="x", y="y", crs=None
    )
    ds["depth"] = (1 + ds.x + ds.y).where(ds.x * ds.y < 0.99)
    latent = [xlgm.Matern(sd=0.8, range=0.1, anisotropy=(2, 30), by="depth")]
    post = ds.lgm.fit("value ~ 1", xlgm.Gaussian(0.3), latent)
    tiled = post.sample(2).predictor
    monkeypatch.setattr("xlgm.solvers.terms.field._LEAST_TILED_ROWS", np.inf)
    assert 0 < abs(post.sample(2).predictor - tiled).max() < 1e-6
