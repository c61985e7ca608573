"""Leave-one-out, cross-validation and comparison, against closed forms and brute force."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, special, stats
from textbook import distances, matern, on_plane, survey

import xlgm
from xlgm import priors as P

FIELD = xlgm.Matern(sd=0.8, range=0.4)
UNIT = P.Normal(0, 1)


def normal_crps(observed, mean, sd):
    z = (observed - mean) / sd
    return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def test_gaussian_data_get_the_closed_form():
    table = survey(40)
    post = on_plane(table).lgm.fit(
        "value ~ 1", xlgm.Gaussian(sd=0.3), [FIELD, xlgm.Nugget(sd=0.4)], coefficient_prior=UNIT
    )
    inverse = np.linalg.inv(1 + 0.64 * matern(distances(table), 1, 0.4) + 0.25 * np.eye(40))
    values, sd = table.value.to_numpy(), inverse.diagonal() ** -0.5
    expected = stats.norm(values - inverse @ values * sd**2, sd)
    folds = post.cross_validate("site", level=0.8)
    for found in (post.loo(level=0.8), folds):
        np.testing.assert_allclose(found.log_density, expected.logpdf(values), atol=1e-4)
        np.testing.assert_allclose(found.pit, expected.cdf(values), atol=1e-4)
        np.testing.assert_allclose([found.lower, found.upper], expected.interval(0.8), atol=1e-4)
    np.testing.assert_allclose(folds.crps, normal_crps(values, expected.mean(), sd), rtol=2e-3)
    scores = folds.scores.to_pandas()
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((values - expected.mean()) ** 2)), rel=1e-4)
    assert scores["coverage"] == np.mean(abs(expected.cdf(values) - 0.5) < 0.4)


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("value ~ z", xlgm.Gaussian(sd=P.Exponential(2)), "auto"),
        ("positive ~ z", xlgm.Binomial("examined"), "auto"),
        ("count ~ z", xlgm.Poisson(), "nested"),
    ],
)
def test_loo_agrees_with_refits_that_learn_theta_afresh(formula, family, method):
    ds, field = on_plane(survey(30, trials=5)), xlgm.Matern(sd=P.Exponential(1), range=0.4)
    post = ds.lgm.fit(formula, family, [field], coefficient_prior=UNIT, method=method)
    # Twelve folds of one observation, and one of the rest.
    folds = xr.DataArray(np.minimum(np.arange(30), 12), dims="site")
    quick, refits = (result.isel(site=slice(12)) for result in (post.loo(), post.cross_validate(folds)))
    trusted = ~quick.influential
    assert trusted.sum() >= 11
    assert abs(quick.log_density - refits.log_density)[trusted].max() < 0.1
    assert abs(quick.log_density - refits.log_density).mean() < 0.02
    assert abs(quick.pit - refits.pit).max() < 0.025
    # A count's quantile moves in whole steps.
    assert (abs(quick.upper - refits.upper) < 0.15 * refits.predicted_sd + family.discrete).all()


def test_counts_get_the_densities_transforms_and_crps_of_quadrature():
    counts = np.array([0, 3, 1, 0, 7, 2, 0, 150])
    table = pd.DataFrame({"x": np.arange(8), "y": np.arange(8) % 3, "count": counts, "time": [1] * 7 + [60]})
    post = on_plane(table, 1).lgm.fit(
        "count ~ 1", xlgm.Poisson("time"), [xlgm.Nugget(sd=0.7)], coefficient_prior={"Intercept": 0.3}
    )
    scores, support = np.linspace(-7, 7, 1401), np.arange(3000)
    rates = {time: time * np.exp(0.3 + 0.7 * scores) for time in (1, 60)}
    masses = {
        k: stats.poisson.pmf(support[:, None], v) @ stats.norm.pdf(scores) / 100 for k, v in rates.items()
    }
    mass = np.array([masses[time] for time in table.time])
    cdf, own = mass.cumsum(axis=1), (np.arange(8), counts)
    found, folds = post.loo(), post.cross_validate(4)
    np.testing.assert_allclose(found.log_density, np.log(mass[own]), atol=1e-3)
    assert ((cdf[own] - mass[own] < found.pit) & (found.pit < cdf[own])).all()
    np.testing.assert_array_equal(found.upper, (cdf < 0.975).sum(axis=1))
    np.testing.assert_allclose(folds.crps, ((cdf - (support >= counts[:, None])) ** 2).sum(axis=1), rtol=5e-3)


def test_waic_is_that_of_posterior_draws():
    post = on_plane(survey(30)).lgm.fit("count ~ z", "poisson", [xlgm.Matern(range=0.6)])
    logs = post.to_arviz(10_000).log_likelihood["count"].values.reshape(-1, 30)
    expected = special.logsumexp(logs, axis=0) - np.log(len(logs)) - logs.var(axis=0)
    np.testing.assert_allclose(post.loo().waic, expected, rtol=0.03)


@pytest.mark.parametrize(
    ("response", "family"),
    [("positive", "binomial"), ("count", "negative_binomial"), ("catch", xlgm.Hurdle(slope=0, presence=0.6))],
)
def test_the_pit_is_uniform_for_binary_data_counts_and_zeros(response, family):
    table, rng = survey(250, trials=1), np.random.default_rng(1)
    table["catch"] = np.exp(table.truth) * rng.gamma(4, 0.25, 250) * (rng.random(250) < 0.6) / 0.6
    found = on_plane(table).lgm.fit(f"{response} ~ z", family, [FIELD], integration="mode").loo()
    assert stats.kstest(found.pit, "uniform").pvalue > 0.05
    assert found.outlier.sum() <= 8
    assert (found.lower >= 0).all()


def test_the_crps_of_amounts_with_zeros_matches_quadrature():
    table = survey(6).assign(catch=[0, 0.2, 1.5, 0, 7, 0.9])
    family = xlgm.Hurdle(slope=0, presence=0.6, cv=0.5, reference=1)
    post = on_plane(table).lgm.fit("catch ~ 1", family, [], coefficient_prior=P.Normal(0, 1e-3))
    amounts = stats.gamma(4, scale=0.25 / 0.6)
    expected = [
        integrate.quad(lambda x, y=y: (0.4 + 0.6 * amounts.cdf(x) - (x >= y)) ** 2, 0, 30, points=[y])[0]
        for y in table.catch
    ]
    np.testing.assert_allclose(post.cross_validate(6).crps, expected, rtol=0.02)


def test_planted_outliers_are_found():
    table = survey(100, trials=60)
    planted = [table.positive.idxmin(), table.positive.idxmax()]
    table.loc[planted, "positive"] = [52, 8]
    found = on_plane(table).lgm.fit("positive ~ z", xlgm.Binomial("examined")).loo()
    assert found.outlier[planted].all()
    assert found.outlier.sum() <= 5
    assert found.pit[planted[0]] > 0.999 and found.pit[planted[1]] < 0.001


def test_a_typing_error_that_moves_theta_is_flagged_and_can_be_refitted():
    table = survey(40)
    table.loc[5, "value"] += 6
    post = on_plane(table).lgm.fit(
        "value ~ z", xlgm.Gaussian(P.Exponential(1)), [FIELD], coefficient_prior=UNIT
    )
    quick, mended = post.loo(), post.loo(refit=True)
    exact = post.cross_validate(xr.DataArray(np.arange(40) == 5, dims="site"))
    assert np.flatnonzero(quick.influential & quick.outlier).tolist() == [5]
    assert mended.log_density[5] == pytest.approx(exact.log_density[5].item(), rel=1e-6)
    assert mended.log_density[5] < quick.log_density[5]


def test_results_lie_on_the_responses_own_grid_with_its_gaps():
    rng = np.random.default_rng(0)
    coords = {"time": pd.date_range("2020", periods=3), "lat": 40.0 + np.arange(4), "lon": np.arange(5.0)}
    ds = xr.Dataset({"cases": (tuple(coords), rng.poisson(4.0, (3, 4, 5)).astype(float))}, coords)
    ds["cases"][1, 2, 3] = np.nan
    post = ds.lgm.fit("cases ~ 1", "poisson", [xlgm.Besag(sd=0.3)])
    for found in (post.loo(), post.cross_validate("time"), post.cross_validate(3, blocks=200)):
        xr.testing.assert_equal(found.observed.drop_vars("spatial_ref"), ds.cases)
        assert found.rio.crs.to_epsg() == 4326
        assert (found.pit.isnull() == ds.cases.isnull()).all()
        assert found.scores.sel(score="count") == 59
    assert (post.cross_validate("time").fold[:, 0, 0] == ds.time).all()


def test_spatial_blocks_are_compact_harder_and_the_same_on_any_scheduler():
    table = survey(120)
    post = on_plane(table).lgm.fit("value ~ z", xlgm.Gaussian(0.3), [xlgm.Matern(range=0.4)])
    scattered, regions = post.cross_validate(4), post.cross_validate(4, blocks=True)
    assert np.bincount(regions.fold).tolist() == np.bincount(scattered.fold).tolist() == [30] * 4
    assert (table.groupby(regions.fold.values)[["x", "y"]].agg(np.ptp) < 0.75).all().all()
    assert regions.crps.mean() > 1.1 * scattered.crps.mean()
    squares = post.cross_validate(4, blocks=0.25).fold
    cells = ((table[["x", "y"]] - table[["x", "y"]].min()) // 0.25).assign(fold=squares.values)
    assert (cells.groupby(["x", "y"]).fold.nunique() == 1).all()
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_allclose(post.cross_validate(4), scattered)


def test_a_held_out_group_gets_a_new_effect_and_a_lone_class_is_named():
    table = survey(40).assign(soil=["peat"] + ["clay", "sand", "silt"] * 13)
    ds, known = on_plane(table), xlgm.Gaussian(0.3)
    post = ds.lgm.fit("value ~ 1", known, [xlgm.IID("group", sd=0.4)], coefficient_prior={"Intercept": 0.0})
    np.testing.assert_allclose(post.cross_validate("group").predicted_sd, 0.5)
    post = ds.lgm.fit("value ~ soil", known, [FIELD], coefficient_prior=P.Flat())
    for method in (post.loo, post.cross_validate):
        with pytest.warns(xlgm.XlgmWarning, match="row 0"):
            assert np.flatnonzero(method().log_density.isnull()).tolist() == [0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 50}, "only 20 observations"),
        ({"folds": "grup"}, "Did you mean 'group'"),
        ({"folds": "examined"}, "only the value 12"),
        ({"folds": 0.2}, "folds must be"),
        ({"folds": "group", "blocks": True}, "needs a number of folds"),
        ({"blocks": 5.0}, "only 1 blocks"),
        ({"blocks": -1}, "positive distance"),
        ({"level": 95}, "as in 0.95"),
        ({"folds": xr.DataArray([0, 1], dims="site")}, "cannot say which fold"),
    ],
)
def test_bad_folds_are_refused(arguments, words):
    post = on_plane(survey(20)).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), [FIELD])
    with pytest.raises(xlgm.InputError, match=words):
        post.cross_validate(**arguments)


def test_compare_ranks_the_true_model_first_and_refuses_unlike_fits():
    ds, field = on_plane(survey(60)), xlgm.Matern(range=0.4)

    def fit(formula="count ~ z", latent=(field,), family="poisson", **options):
        return ds.lgm.fit(formula, family, list(latent), **options)

    fits = {"flat": fit("count ~ 1", []), "true": fit(), "no field": fit(latent=[])}
    table = xlgm.compare(fits)
    assert list(table.index) == ["true", "no field", "flat"]
    gaps = fits["flat"].loo().log_density - fits["true"].loo().log_density
    assert table.elpd_difference["flat"] == pytest.approx(gaps.sum())
    assert table.elpd_se["flat"] == pytest.approx(gaps.std() * 60**0.5)
    assert table.log_bayes_factor["flat"] == pytest.approx(
        fits["flat"].log_evidence - fits["true"].log_evidence
    )
    folds = {name: fit.cross_validate(3) for name, fit in fits.items()}
    assert xlgm.compare(folds).crps.idxmin() == "true"

    plug_in, flat = fit(integration="mode"), fit(coefficient_prior=P.Flat())
    assert "log_evidence" not in xlgm.compare({"a": fits["true"], "b": plug_in}, evidence=False)
    assert len(xlgm.compare({"a": flat, "b": fit(latent=[], coefficient_prior=P.Flat())})) == 2
    for first, second, words in [
        (fits["true"], plug_in, "conditional on θ"),
        (flat, fit("count ~ 1", coefficient_prior=P.Flat()), "different improper priors"),
        (fits["true"], fit("positive ~ z"), "different data"),
        (fits["true"], fit(latent=[], family="gaussian"), "against a density"),
        (folds["true"], fits["flat"].cross_validate(3, seed=1), "their folds"),
        (folds["true"], fits["true"], "no mix"),
    ]:
        with pytest.raises(xlgm.InputError, match=words):
            xlgm.compare({"a": first, "b": second})
