"""Fits that xlgm 0.1 stored, on simulated grids that it measured or masked differently. Never rewrite them."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import xlgm
from xlgm.geo.crs import radius_km
from xlgm.geo.labels import find_crs

STORED = Path(__file__).parent / "stored" / "grids"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_its_map_is_the_one_that_it_had_also_when_saved_again(tmp_path, name):
    post = xlgm.load(STORED / f"{name}.nc")
    for fit in (post, xlgm.load(post.save(tmp_path / "again.nc"))):
        maps = fit.predict()
        assert_allclose(
            np.reshape([maps.predictor_mean, maps.predictor_sd], (2, -1)), EXPECTED[name], atol=1e-6
        )


def test_an_intensity_in_grads_still_totals_its_events():
    table = xlgm.load(STORED / "grads.nc").aggregate(shapely.box(-0.5, 49.5, 2.5, 51.5), how="total")
    assert_allclose(table["mean"], 9, rtol=0.1)


def test_its_maps_are_measured_as_any_new_data():
    assert_allclose(radius_km(find_crs(xlgm.load(STORED / "mars.nc").predict())), 3396.19)
