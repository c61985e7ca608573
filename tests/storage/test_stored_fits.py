"""Fits and estimates that each format's release stored, of simulated data. Never rewrite them.

Those in ``grids/`` lie on grids that xlgm 0.1 measured or masked differently.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from storage.write_stored import open_stored, results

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


@pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
@pytest.mark.parametrize(
    "path", sorted(STORED.parent.glob("format-*/*.nc")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_it_gives_what_it_gave_to_its_release_also_when_saved_again(path, tmp_path):
    post, expected = open_stored(path), json.loads((path.parent / "expected.json").read_text())[path.stem]
    again = open_stored(post.save(tmp_path / "again.nc"))
    assert repr(again) == repr(post)
    for fit in (post, again):
        found = results(fit, path.stem)
        for key, values in expected.items():
            assert_allclose(found[key], values, rtol=1e-5, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_method_and_the_monte_carlo_error_are_data_in_every_format(number, tmp_path):
    def saved_again(name):
        post = xlgm.load(STORED.parent / f"format-{number}" / f"{name}.nc")
        return xlgm.load(post.save(tmp_path / "again.nc"))._fitted.parts[0]

    by_ep, iterative = saved_again("ep"), saved_again("iterative")
    assert (by_ep.marginal_method, by_ep.monte_carlo_error) == ("ep", None)
    assert iterative.marginal_method == "laplace" and iterative.monte_carlo_error
    assert "Monte Carlo" not in iterative.choices
    assert by_ep.format == (number if number < 3 else None)
