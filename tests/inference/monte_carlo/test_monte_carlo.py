"""Importance sampling and MCMC, against exact posteriors."""

import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exact_sampler import elliptical_slices
from scipy import special, stats
from textbook import distances, matern, on_plane, survey

import xlgm
from xlgm import priors as P
from xlgm.inference.monte_carlo.diagnostics import effective_size
from xlgm.inference.monte_carlo.importance import pareto_smoothed

DRAWS = ("chain", "draw")
pytestmark = pytest.mark.filterwarnings("ignore:The chains are too short")


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return pytest.importorskip("arviz")


def standard_error(draws):
    return float(draws.std()) / np.sqrt(effective_size(draws.values[..., None]).item())


def test_rongelap_accepts_nine_proposals_in_ten(data):
    ds = xlgm.from_sites(data / "rongelap.csv", x="x", y="y", crs=None, resolution=200)
    field, family = xlgm.Exponential(sd=0.6, scale=142), xlgm.Poisson(exposure="time")
    post = ds.lgm.fit("counts ~ 1", family, [field], coefficient_prior=P.Normal(1.5, 1), method="laplace")
    assert post.mcmc(1000, chains=2).attrs["acceptance_rate"] == pytest.approx(0.90, abs=0.015)
    attrs = post.importance_sample(4000).attrs
    assert attrs["effective_size"] / 4000 == pytest.approx(0.97, abs=0.007)
    assert attrs["pareto_k"] < 0.5
    assert attrs["log_evidence"] == pytest.approx(post.log_evidence, abs=0.02)


@pytest.mark.parametrize(
    ("name", "exact"),
    [("small_counts", [(1.16, 0.30), (0.245, 0.144)]), ("binary", [(2.68, 0.74), (0.165, 0.125)])],
)
def test_mcmc_from_a_laplace_fit_reaches_the_small_count_table(data, name, exact):
    ds = xlgm.from_sites(data / f"{name}.csv", x="x", y="y", crs=None)
    field = xlgm.Exponential(sd=P.Uniform(0.2, 4), scale=P.Uniform(0.03, 0.6))
    post = ds.lgm.fit(
        "positive ~ 1", xlgm.Binomial("examined"), [field], coefficient_prior=P.Normal(0, 3), method="laplace"
    )
    draws = post.mcmc(600, chains=1, warmup=20).posterior
    for row, (mean, sd) in zip(["field.sd", "field.scale"], exact):
        assert standard_error(draws[row]) < 0.25 * sd
        assert draws[row].mean() == pytest.approx(mean, abs=3 * standard_error(draws[row]))
    errors = (draws.predictor.mean(DRAWS) - ds.exact_predictor_mean) / ds.exact_predictor_sd
    expected = (1 / effective_size(draws.predictor.values)).mean() ** 0.5
    assert (errors**2).mean() ** 0.5 < 1.5 * expected


def test_binary_data_with_a_nugget_mix_where_single_proposals_fail():
    table = survey(40, seed=2, trials=1, sd=2.5)
    covariance = np.ones((41, 41))
    covariance[:40, :40] += 9 * matern(distances(table), 1, 0.2) + np.eye(40)
    positive = table.positive.to_numpy()
    exact = elliptical_slices(covariance, lambda eta: positive * eta - np.logaddexp(0, eta), 40, 200, 400)
    latent = [xlgm.Matern(sd=3, range=0.2), xlgm.Nugget(sd=1)]
    post = on_plane(table).lgm.fit(
        "positive ~ 1", "binomial", latent, coefficient_prior=P.Normal(0, 1), method="laplace"
    )
    tree = post.mcmc(2000, chains=1)
    found = np.dstack([tree.posterior.predictor, tree.posterior.Intercept]).reshape(-1, 41)
    assert tree.attrs["acceptance_rate"] < 0.3 < 0.6 < tree.attrs["gradient_acceptance_rate"]
    assert tree.attrs["effective_size"] > 300
    assert np.sqrt(np.mean(((found.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)) ** 2)) < 0.05
    assert np.mean(found.std(axis=0) / exact.std(axis=0)) == pytest.approx(1, abs=0.015)


def test_a_group_sd_and_the_evidence_match_quadrature():
    counts = np.array([0, 0, 1, 0, 4, 9, 0, 2])
    ds = on_plane(pd.DataFrame({"x": np.arange(8), "y": np.arange(8) % 3, "count": counts}), 1)
    latent = [xlgm.Nugget(sd=P.Exponential(1))]
    post = ds.lgm.fit("count ~ 1", "poisson", latent, coefficient_prior={"Intercept": 0.0}, method="laplace")
    sds, scores = np.linspace(0.005, 8, 800), np.linspace(-8, 8, 801)
    by_group = stats.poisson.pmf(counts[:, None, None], np.exp(sds[:, None] * scores)) @ stats.norm.pdf(
        scores
    )
    density = (by_group * 0.02).prod(axis=0) * np.exp(-sds)
    mean = np.average(sds, weights=density)
    chain = post.mcmc(300, chains=1).posterior["nugget.sd"]
    assert chain.mean() == pytest.approx(mean, abs=3 * standard_error(chain))
    tree = post.importance_sample(8000)
    assert tree.posterior["nugget.sd"].mean() == pytest.approx(mean, abs=0.03)
    assert tree.attrs["log_evidence"] == pytest.approx(np.log(np.trapezoid(density, sds)), abs=0.04)


@pytest.mark.parametrize(
    "latent",
    [
        [xlgm.Matern(sd=1, range=0.4, approximation=xlgm.SPDE(resolution=0.08)), xlgm.IID("group", sd=0.4)],
        [xlgm.Besag(sd=0.7), xlgm.RandomWalk("year", sd=0.2)],
        [xlgm.Matern(sd=1, range=0.4, approximation=xlgm.FullScale(knots=9, taper=0.3))],
        [xlgm.Matern(sd=1, range=0.4, approximation=xlgm.PredictiveProcess(knots=9))],
    ],
    ids=["spde", "besag", "full scale", "predictive process"],
)
def test_every_direct_solver_samples_what_ep_and_the_nested_marginals_find(latent):
    ds = on_plane(survey(40, trials=4))
    post, *others = (
        ds.lgm.fit("positive ~ z", xlgm.Binomial("examined"), latent, method=method)
        for method in ("laplace", "ep", "nested")
    )
    for tree, slack in [(post.mcmc(500, chains=1), 0.09), (post.importance_sample(6000), 0.04)]:
        draws = tree.posterior
        for other in others:
            expected, slope = other.predict("sites"), other.summary().loc["z"]
            errors = (draws.predictor.mean(DRAWS) - expected.predictor_mean) / expected.predictor_sd
            assert (errors**2).mean() ** 0.5 < slack
            assert (draws.predictor.std(DRAWS) / expected.predictor_sd).mean() == pytest.approx(
                1, abs=slack / 2
            )
            assert draws.z.mean() == pytest.approx(slope["mean"], abs=2 * slack * slope["sd"])


def test_the_scheduler_changes_nothing_and_the_seed_does():
    post = on_plane(survey(25)).lgm.fit("count ~ z", "poisson", [xlgm.Matern(range=0.4)])

    def draws(seed=0):
        trees = post.mcmc(12, chains=3, warmup=3, seed=seed), post.importance_sample(60, seed=seed)
        return [tree.posterior.to_dataset() for tree in (*trees, post.to_arviz(20, seed=seed))]

    with dask.config.set(scheduler="synchronous"):
        expected = draws()
    for first, second, other in zip(expected, draws(), draws(seed=1)):
        xr.testing.assert_allclose(first, second)
        assert not np.allclose(first.z, other.z)


def test_poor_weights_and_short_chains_are_announced():
    ds, field = on_plane(survey(150, trials=1, sd=3)), xlgm.Matern(sd=4, range=0.1)
    post = ds.lgm.fit("positive ~ 1", "binomial", [field], method="laplace")
    with pytest.warns(xlgm.XlgmWarning, match="Pareto k"):
        assert post.importance_sample(500).attrs["pareto_k"] > 0.7
    with pytest.warns(xlgm.XlgmWarning, match="too short"):
        post.mcmc(10, warmup=0)
    with pytest.raises(xlgm.InputError, match="draws must be"):
        post.mcmc(0)
    with pytest.raises(xlgm.TooLargeError, match="fewer draws"):
        post.to_arviz(10**10)


def test_pareto_smoothing_is_that_of_arviz(arviz):
    logs = np.log(stats.genpareto(0.6).rvs(3000, random_state=0))
    if not hasattr(arviz, "psislw"):
        pytest.skip("ArviZ 1 has no psislw, and its own smoothing gives a slightly different k")
    (weights, shape), (expected, their_shape) = pareto_smoothed(logs), arviz.psislw(logs.copy())
    assert shape == pytest.approx(float(their_shape), abs=1e-6)
    np.testing.assert_allclose(weights, special.softmax(expected), rtol=1e-5)


@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "missing responses"])
def test_arviz_summarises_the_draws_and_agrees_with_loo(arviz, gaps):
    table = survey(50, trials=6)
    table.loc[[3, 7] if gaps else [], "positive"] = np.nan
    post = on_plane(table).lgm.fit("positive ~ z", xlgm.Binomial("examined"), [xlgm.Matern(range=0.6)])
    expected, elpd = post.summary(), float(post.loo().log_density.sum())
    for tree, slack in [(post.to_arviz(500), 0.1), (post.mcmc(100, chains=2, warmup=20), 0.4)]:
        tree = arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
        found = arviz.summary(tree, var_names=list(expected.index), kind="stats")
        errors = (found[["mean", "sd"]].astype(float) - expected[["mean", "sd"]]).div(expected["sd"], axis=0)
        assert errors.abs().max().max() < slack
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            assert arviz.loo(tree, pointwise=True).pareto_k.size == 50 - 2 * gaps
            theirs = arviz.loo(tree)
        assert (theirs.elpd_loo if hasattr(theirs, "elpd_loo") else theirs.elpd) == pytest.approx(
            elpd, abs=1.5
        )


def test_the_posterior_group_can_be_stacked_as_arviz_1_does():
    ds = on_plane(survey(12))
    tree = ds.lgm.fit("value ~ z", latent=[]).to_arviz(10)
    stacked = tree.posterior.to_dataset().to_stacked_array("label", ["chain", "draw"])
    assert stacked.sizes["label"] == 3 + 12
    np.testing.assert_array_equal(tree.constant_data.site_x, ds.site_x)
    np.testing.assert_array_equal(tree.observed_data.site_x, ds.site_x)


def test_a_trend_along_a_dimension_keeps_its_name_among_the_draws():
    cube = xlgm.tutorial.open_dataset("simulated_cube").isel(x=slice(2), y=slice(2))
    post = cube.lgm.fit("temperature ~ year", latent=[])
    draws = post.to_arviz(10).posterior
    assert list(draws.data_vars) == [*post.summary().index, "predictor"]
    assert draws["year"].dims == ("chain", "draw") and "year_in_data" in draws.predictor.dims
