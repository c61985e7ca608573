import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import special
from textbook import distances, matern

import xlgm
from xlgm import priors as P

CENTRES = (np.arange(20) + 0.5) / 20
GRID = xr.Dataset(coords={"y": CENTRES[::-1], "x": CENTRES})
GRID["height"] = np.sin(5 * GRID.x) * np.cos(4 * GRID.y)
GRID["height"] = GRID.height.transpose("y", "x")
FLAT = {"latent": [], "coefficient_prior": P.Flat(), "method": "laplace"}


def scatter(rng, expected, grid=GRID):
    """Poisson counts on the cells, and as many points spread over each."""
    counts = expected.transpose("y", "x").copy(data=rng.poisson(expected.transpose("y", "x")))
    cells = (
        counts.to_series()
        .reset_index()
        .iloc[:, :2]
        .loc[np.repeat(np.arange(counts.size), counts.values.ravel())]
    )
    steps = [abs(float(grid[axis][1] - grid[axis][0])) for axis in cells]
    return counts, cells + (rng.random(cells.shape) - 0.5) * steps


def pattern(points, grid=GRID):
    return grid.lgm.add_sites(points, x="x", y="y")


COUNTS, POINTS = scatter(np.random.default_rng(0), np.exp(6 + GRID.height) / 400)


def test_with_no_field_it_is_the_poisson_regression_of_the_cells_counts():
    post = pattern(POINTS).lgm.fit("~ height", xlgm.PointProcess(), **FLAT)
    cells = GRID.assign(count=COUNTS).lgm.fit("count ~ height", xlgm.Poisson(exposure=1 / 400), **FLAT)
    np.testing.assert_allclose(post.summary(), cells.summary(), rtol=1e-5)
    np.testing.assert_allclose(post.predict().intensity_mean, cells.predict().rate_mean, rtol=1e-5)
    ordering = len(POINTS) * np.log(400) + special.gammaln(COUNTS.values + 1).sum()
    assert post.log_evidence == pytest.approx(cells.log_evidence + ordering, abs=1e-4)
    assert post.predict("sites").sizes["site"] == len(POINTS)


def test_a_polygon_with_a_hole_counts_its_true_area_even_past_the_grid():
    window = shapely.Point(0.7, 0.5).buffer(0.43).difference(shapely.box(0.52, 0.41, 0.66, 0.63))
    inside = POINTS[shapely.contains_xy(window, POINTS.x, POINTS.y)]
    post = pattern(inside).lgm.fit("~ 1", xlgm.PointProcess(window=window), **FLAT)
    assert post.summary().loc["Intercept", "mean"] == pytest.approx(
        np.log(len(inside) / window.area), abs=1e-6
    )
    with pytest.raises(
        xlgm.InputError, match=rf"{len(POINTS) - len(inside)} of the {len(POINTS)} points lie outside"
    ):
        pattern(POINTS).lgm.fit("~ 1", xlgm.PointProcess(window=window))
    with pytest.raises(xlgm.InputError, match=r"'height' is missing on \d+\.\d% of the window"):
        pattern(inside).lgm.fit("~ height", xlgm.PointProcess(window=window))


def test_a_mask_and_the_covariates_gaps_are_windows_too():
    west, points = GRID.x + 0 * GRID.y < 0.5, POINTS[POINTS.x < 0.5]
    expected = (
        pattern(points).lgm.fit("~ height", xlgm.PointProcess(shapely.box(0, 0, 0.5, 1)), **FLAT).summary()
    )
    for ds, window in [(GRID, west), (GRID.assign(west=west), "west"), (GRID.where(west), None)]:
        np.testing.assert_allclose(
            pattern(points, ds).lgm.fit("~ height", xlgm.PointProcess(window), **FLAT).summary(),
            expected,
            rtol=1e-5,
        )


def test_intensity_on_longitude_and_latitude_is_per_square_kilometre():
    grid = GRID.assign_coords(x=10 * GRID.x, y=50 + 20 * GRID.y).rio.write_crs(4326)
    points = pd.DataFrame({"x": 10 * POINTS.x, "y": 50 + 20 * POINTS.y})
    post = pattern(points, grid).lgm.fit("~ 1", "point_process", **FLAT)
    area = 6371.0088**2 * np.radians(10) * (np.sin(np.radians(70)) - np.sin(np.radians(50)))
    assert post.summary().loc["Intercept", "mean"] == pytest.approx(np.log(len(points) / area), abs=1e-6)
    assert post.predict().intensity_mean.attrs["units"] == "km-2"


def test_effort_thins_the_process_and_is_not_mapped():
    grid = GRID.assign(effort=(0.1 + GRID.x + 0 * GRID.y))
    counts, points = scatter(np.random.default_rng(1), grid.effort * np.exp(6 + grid.height) / 400)
    post = pattern(points, grid).lgm.fit("~ height", xlgm.PointProcess(effort="effort"), **FLAT)
    cells = grid.assign(count=counts, size=grid.effort / 400).lgm.fit(
        "count ~ height", xlgm.Poisson("size"), **FLAT
    )
    np.testing.assert_allclose(post.predict().intensity_mean, cells.predict().rate_mean, rtol=1e-5)
    offset = pattern(points, grid).lgm.fit("~ height + offset(np.log(effort))", xlgm.PointProcess(), **FLAT)
    assert post.log_evidence == pytest.approx(offset.log_evidence, abs=1e-4)


def test_the_effort_is_the_one_given_though_another_variable_is_named_effort():
    grid, process = GRID.assign(hours=0.1 + GRID.x + 0 * GRID.y), xlgm.PointProcess(effort="hours")
    expected = pattern(POINTS, grid).lgm.fit("~ height", process, **FLAT)
    post = pattern(POINTS, grid.assign(effort=7 + GRID.height)).lgm.fit("~ height", process, **FLAT)
    np.testing.assert_allclose(post.summary(), expected.summary())


def test_a_year_with_no_events_counts():
    grid = GRID.assign_coords(year=[2001, 2002, 2003])
    points = POINTS.assign(year=np.where(np.arange(len(POINTS)) % 2, 2001, 2003))
    post = pattern(points, grid).lgm.fit("~ I(year - 2002)", xlgm.PointProcess(), **FLAT)
    assert post.summary().loc["Intercept", "mean"] == pytest.approx(np.log(len(points) / 3), abs=1e-3)


def test_a_cox_process_is_recovered_with_coverage_and_the_right_total():
    fine = xr.Dataset(coords={"y": (np.arange(40) + 0.5) / 40, "x": (np.arange(40) + 0.5) / 40})
    fine["height"] = np.cos(9 * fine.y) * np.sin(11 * fine.x)
    root = np.linalg.cholesky(matern(distances(fine.height.to_series().reset_index()), 1, 0.3))
    covered, scores = [], []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        truth = 6 + 0.6 * fine.height + 0.9 * (root @ rng.normal(size=1600)).reshape(40, 40)
        points = scatter(rng, np.exp(truth) / 1600, fine)[1]
        post = pattern(points, fine).lgm.fit(
            "~ height", xlgm.PointProcess(), [xlgm.Matern(approximation=xlgm.SPDE(0.03))], integration="ccd"
        )
        maps, summary = post.predict(), post.summary().loc[["height", "field.sd", "field.range"]]
        covered.append(float((abs(maps.predictor_mean - truth) < 1.96 * maps.predictor_sd).mean()))
        scores.append((summary["mean"] - [0.6, 0.9, 0.3]) / summary["sd"])
        assert float(maps.intensity_mean.mean()) == pytest.approx(len(points), rel=0.01)
    assert 0.92 < np.mean(covered) < 0.98
    assert np.abs(scores).max() < 3.3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ height", {}, "has no response"),
        ("~ mark", {}, "known only at the sites"),
        ("~ 1", {"latent": [xlgm.Nugget()]}, "no meaning for a point process"),
        ("~ 1", {"family": xlgm.PointProcess(effort=0 * GRID.height)}, "effort is zero where events"),
        ("~ 1", {"family": xlgm.PointProcess(window="height")}, "values from 0 to 1"),
    ],
)
def test_bad_models(formula, options, message):
    with pytest.raises(xlgm.InputError, match=message):
        pattern(POINTS.assign(mark=1.0)).lgm.fit(formula, **{"family": xlgm.PointProcess()} | options)
