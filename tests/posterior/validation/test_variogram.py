"""variogram(), against plain loops and against the model's own semivariance."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from textbook import matern, on_plane, survey

import xlgm
from xlgm import priors as P

FIELD = {"sd": 0.8, "range": 0.4}


def assert_as_by_loops(found, residuals, distance):
    """``distance`` takes two rows' numbers, and gives None for a pair that does not count."""
    pairs = [
        (apart, (residuals[i] - residuals[j]) ** 2 / 2)
        for i, j in itertools.combinations(range(len(residuals)), 2)
        if (apart := distance(i, j)) is not None
    ]
    for _, lag in found.to_pandas().reset_index().iterrows():
        inside = [pair for pair in pairs if lag.shortest * (1 - 1e-8) <= pair[0] <= lag.longest * (1 + 1e-8)]
        assert len(inside) == lag.pairs
        np.testing.assert_allclose(np.mean(inside, axis=0), [lag.lag, lag.semivariance], rtol=1e-6)
    assert found.pairs.sum() == sum(pair[0] <= found.longest[-1].item() * (1 + 1e-8) for pair in pairs)


def planar(table):
    points = table[["x", "y"]].to_numpy()
    return lambda i, j: math.dist(points[i], points[j])


def fixed_effects(post, table):
    means = post.summary()["mean"]
    return (means["Intercept"] + means["z"] * table.z).to_numpy()


def test_the_semivariance_of_repeated_readings_is_that_of_plain_loops():
    table = pd.concat([survey(40), survey(40)[:15].assign(value=lambda rows: rows.value + rows.z)])
    post = on_plane(table).lgm.fit("value ~ z", latent=[])
    found = post.variogram(bins=8, max_distance=0.6)
    assert found.sizes == {"lag": 8} and found.lag[0] == 0 and found.pairs[0] == 15
    assert 0.59 < found.longest[-1] <= 0.6
    assert_as_by_loops(found, table.value.to_numpy() - fixed_effects(post, table), planar(table))


def test_prevalence_across_the_date_line_is_in_logits_and_kilometres():
    table = survey(40).assign(
        lon=lambda rows: (178 + 4 * rows.x + 180) % 360 - 180, lat=lambda rows: 60 + rows.y
    )
    ds = xlgm.from_sites(table.drop(columns=["x", "y"]), x="lon", y="lat", crs=4326)
    post = ds.lgm.fit("positive ~ z", xlgm.Binomial("examined"), [])
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy().T)

    def chord(i, j):
        across = math.cos(lat[i]) * math.cos(lat[j]) * math.sin((lon[i] - lon[j]) / 2) ** 2
        return 2 * 6371.0088 * math.sqrt(math.sin((lat[i] - lat[j]) / 2) ** 2 + across)

    counts = table.positive.to_numpy(), 12 * special.expit(fixed_effects(post, table))
    observed, expected = (np.log((count + 0.5) / (12.5 - count)) for count in counts)
    found = post.variogram(bins=4)
    assert found.lag.units == "km"
    found = found.assign_coords(shortest=found.shortest * (1 - 1e-6), longest=found.longest * (1 + 1e-6))
    assert_as_by_loops(found, observed - expected, chord)


def test_a_raster_keeps_equal_distances_together_and_a_changing_field_pairs_within_a_year():
    values = np.random.default_rng(0).normal(size=(2, 5, 6))
    coords = {"year": [2000, 2001], "y": 0.1 * np.arange(5), "x": 7 + 0.1 * np.arange(6)}
    ds = xr.Dataset({"value": (("year", "y", "x"), values)}, coords)
    table, field = ds.to_dataframe().reset_index(), xlgm.Matern(**FIELD, over=xlgm.AR1("year", rho=0.5))
    found, apart = ds.lgm.fit("value ~ 1", xlgm.Gaussian(1), [field]).variogram(), planar(table)
    np.testing.assert_allclose(found.lag[:3], [0.1, 0.1 * 2**0.5, 0.2])
    assert_as_by_loops(found, values.ravel(), lambda i, j: apart(i, j) if i // 30 == j // 30 else None)


@pytest.mark.parametrize("approximation", ["exact", xlgm.SPDE(resolution=0.05)])
def test_the_band_follows_the_models_semivariance(approximation):
    latent = [xlgm.Matern(**FIELD, approximation=approximation), xlgm.Nugget(sd=0.4)]
    found = on_plane(survey(250)).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), latent).variogram()
    expected = 0.3**2 + 0.4**2 + 0.8**2 * (1 - matern(found.lag.values, 1, 0.4))
    np.testing.assert_allclose(found["median"], expected, rtol=0.1)
    assert (found.lower < expected).all() and (expected < found.upper).all()


def test_the_band_allows_for_the_coefficients_that_were_estimated():
    """Over all pairs, the semivariance is the residuals' variance, which is a scaled chi-square."""
    table = survey(60).assign(plot=np.arange(60) % 20)
    post = on_plane(table).lgm.fit("value ~ C(plot)", xlgm.Gaussian(2), [], coefficient_prior=P.Flat())
    found = post.variogram(bins=1, max_distance=np.inf)
    band = [found[name].item() for name in ("lower", "median", "upper")]
    np.testing.assert_allclose(band, 4 * stats.chi2.ppf([0.025, 0.5, 0.975], 40) / 59, rtol=0.08)


@pytest.mark.parametrize("size", [400, 200_000])
def test_lags_resolve_small_plots_far_apart(size):
    rng = np.random.default_rng(0)
    within = rng.uniform(0, 100, (size, 2))
    table = pd.DataFrame(
        rng.uniform(0, 1e6, (20, 2))[rng.integers(20, size=size)] + within, columns=["x", "y"]
    )
    table["value"] = np.sin(within[:, 0] / 15) + 0.3 * rng.normal(size=size)
    post = xlgm.from_sites(table, crs=None).lgm.fit("value ~ 1", latent=[], integration="mode")
    found = post.variogram()
    assert found.sizes == {"lag": 15} and (found.lag < 100).sum() >= 5 and found.pairs.min() >= 30
    assert not ((found.shortest < 150) & (found.longest > 150)).any()
    assert found.semivariance[0] < found.lower[0] and found.semivariance[0] < 0.2
    assert "residuals" in [finding.topic for finding in post.check().findings]


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("value", "student_t"),
        ("value", "gev"),
        ("count", "zero_inflated_poisson"),
        ("count", "negative_binomial"),
        ("positive", xlgm.BetaBinomial("examined")),
        ("np.exp(value)", "gamma"),
        ("np.exp(value)", xlgm.Gaussian(link="log")),
        ("I(1 / (1 + np.exp(value)))", "beta"),
        ("I((count > 0) * np.exp(value))", "hurdle"),
    ],
)
def test_a_missing_field_shows_in_every_family(response, family):
    post = on_plane(survey(150, sd=1)).lgm.fit(f"{response} ~ z", family, [], integration="mode")
    found = post.variogram()
    assert np.isfinite(found.to_array()).all() and (found.lower < found.upper).all()
    assert found.semivariance[0] < 0.6 * found.semivariance[-1]
    assert "residuals" in [finding.topic for finding in post.check().findings]


def test_a_curve_is_kept_as_fitted_and_groups_are_drawn_afresh():
    table = survey(150, sd=0).assign(value=lambda rows: rows.value + 3 * np.sin(2 * rows.z))
    latent = [xlgm.RandomWalk("z", order=2), xlgm.IID("group", sd=0.1)]
    found = on_plane(table).lgm.fit("value ~ 1", latent=latent, integration="mode").variogram()
    np.testing.assert_allclose(found["median"], found.semivariance, rtol=0.2)


def test_a_loaded_fit_gives_the_same_and_rows_with_no_place_are_left_out(tmp_path):
    ds = on_plane(survey(40))
    ds["site_x"] = ds.site_x.where(np.arange(40) > 1)
    post = ds.lgm.fit("count ~ z", "poisson", [])
    post.save(tmp_path / "fit.nc")
    found = post.variogram(seed=3)
    xr.testing.assert_allclose(xlgm.load(tmp_path / "fit.nc").variogram(seed=3), found)
    assert found.observations == 38 and not found.upper.equals(post.variogram(seed=4).upper)


def test_max_and_smooth_has_one_for_each_parameter():
    values = np.random.default_rng(0).normal(size=(30, 6, 7)) + np.arange(7) / 3
    ds = xr.Dataset({"rain": (("year", "y", "x"), values)}, {"y": np.arange(6.0), "x": np.arange(7.0)})
    post = ds.lgm.max_and_smooth("rain ~ 1", latent=[xlgm.Nugget()], replicates="year")
    found = post.variogram(bins=3)
    assert found.semivariance.dims == ("parameter", "lag") and found.parameter[0] == "Intercept"
    cells = ds.rain.mean("year").to_dataframe().reset_index()
    assert_as_by_loops(found.isel(parameter=0), cells.rain.to_numpy(), planar(cells))
    spread = found.isel(parameter=1)
    assert ((spread.lower < spread.semivariance) & (spread.semivariance < spread.upper)).all()
    assert [
        "'Intercept'" in found.message for found in post.check().findings if found.topic == "residuals"
    ] == [True]


def test_a_point_pattern_is_counts_in_the_pieces_of_its_window():
    rng = np.random.default_rng(0)
    events = rng.random((12, 2)).repeat(150, axis=0) + rng.normal(0, 0.04, (1800, 2))
    post = on_plane(pd.DataFrame(events, columns=["x", "y"])).lgm.fit("~ 1", xlgm.PointProcess(), [])
    found = post.variogram()
    assert found.semivariance[0] < 0.6 * found.semivariance[-1] and found.semivariance[-1] > found.upper[-1]
    assert "residuals" in [finding.topic for finding in post.check().findings]


def test_what_has_no_meaning_is_refused():
    table = survey(20)
    post = on_plane(table).lgm.fit("value ~ 1", latent=[])
    for options, words in [
        ({"bins": 0}, "bins"),
        ({"seed": -1}, "seed"),
        ({"max_distance": np.nan}, "positive number"),
        ({"max_distance": "far"}, "positive number"),
        ({"max_distance": 1e-6}, "The closest are"),
    ]:
        with pytest.raises(xlgm.InputError, match=words):
            post.variogram(**options)
    bent = xlgm.NonLinear(lambda field, rate: np.exp(rate * field), {"rate": P.Normal(0.3, 0.05)})
    for unplaced, words in [
        (xr.Dataset({"value": ("row", table.value)}).lgm.fit("value ~ 1", latent=[]), "needs coordinates"),
        (on_plane(table.assign(x=1.0, y=2.0)).lgm.fit("value ~ 1", latent=[]), "two places"),
        (
            on_plane(table).lgm.fit("value ~ 1", xlgm.Gaussian(1), [xlgm.Matern(**FIELD)], predictor=bent),
            "non-linear",
        ),
    ]:
        with pytest.raises(xlgm.InputError, match=f"variogram.*{words}"):
            unplaced.variogram()
        assert "residuals" not in unplaced.check().passed
