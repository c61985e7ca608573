"""Responses that share components, against published figures and dense algebra."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from polygon_surveys import Districts, matern
from pyproj import Transformer
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import xlgm
from xlgm import Response, Scaled
from xlgm.priors import Normal, Uniform

pytestmark = pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
PRIOR = Normal(0, 2)


def sites(table, **options):
    return xlgm.from_sites(table, x="x", y="y", **({"crs": None} | options))


def scaled(loading):
    return [Scaled("field", loading=loading)]


@pytest.fixture(scope="module")
def meuse(data):
    return pd.read_csv(data / "meuse.csv")


def metals(**latent):
    return {
        name: Response(f"np.log({name}) ~ np.sqrt(dist)", latent=latent.get(name, ()))
        for name in ("zinc", "lead")
    }


def test_two_metals_with_one_field_have_the_dense_likelihood(meuse):
    figures = {"zinc": (6.9485, -2.5185, 1.0, 0.1326), "lead": (5.6784, -2.0861, 1.1046, 0.0762)}
    responses = {
        name: Response(f"np.log({name}) ~ np.sqrt(dist)", xlgm.Gaussian(sd), scaled(loading))
        for name, (_, _, loading, sd) in figures.items()
    }
    fixed = {name: {"Intercept": row[0], "np.sqrt(dist)": row[1]} for name, row in figures.items()}
    post = sites(meuse).lgm.fit_joint(
        responses, [xlgm.Matern(1.5, sd=0.4108, range=171.25)], coefficient_prior=fixed
    )
    assert post.log_evidence == pytest.approx(-11.9364, abs=2e-3)


def test_the_default_posterior_holds_the_metals_estimates(meuse):
    summary = sites(meuse).lgm.fit_joint(metals(), [xlgm.Matern(1.5)]).summary()
    estimates = {"zinc.Intercept": 6.9485, "lead.np.sqrt(dist)": -2.0861, "lead.field.loading": 1.1046}
    estimates |= {"field.sd": 0.4108, "field.range": 171.25, "zinc.family.sd": 0.1326}
    for name, estimate in estimates.items():
        assert summary["mean"][name] == pytest.approx(estimate, abs=summary.sd[name]), name
    assert summary.sd["lead.field.loading"] == pytest.approx(0.058, rel=0.2)


def test_a_dense_response_improves_the_cross_validation_of_a_sparse_one(meuse):
    ds = sites(meuse.assign(lead=meuse.lead.where(meuse.index % 4 == 0)))
    alone = ds.lgm.fit("np.log(lead) ~ np.sqrt(dist)").cross_validate(3)
    joint = ds.lgm.fit_joint(metals()).response("lead").cross_validate(3)
    scores = xlgm.compare({"alone": alone, "joint": joint})
    assert scores.crps["joint"] < 0.6 * scores.crps["alone"]
    assert scores.coverage["joint"] > 0.85


class Gaussians:
    """Two Gaussian responses at sites that partly coincide, and the exact posterior at fixed θ."""

    loading, sds = -1.7, (0.3, 0.5)

    def __init__(self):
        rng = np.random.default_rng(5)
        self.table = table = pd.DataFrame(rng.random((70, 3)), columns=["x", "y", "z"])
        field = np.linalg.cholesky(matern(table[["x", "y"]], 1, 0.5)) @ rng.standard_normal(70)
        table["a"] = (field + table.z + 0.3 * rng.standard_normal(70)).where(table.index < 45)
        table["b"] = np.where(table.index >= 30, 2 - 1.7 * field + 0.5 * rng.standard_normal(70), np.nan)
        self.new = pd.DataFrame(rng.random((6, 3)), columns=["x", "y", "z"])

    def fit(self, approximation="exact", own="exact", **options):
        latent = [
            *scaled(self.loading),
            xlgm.Matern(name="own", sd=0.4, range=0.3, approximation=own or "exact"),
        ]
        responses = {
            "a": Response("a ~ z", xlgm.Gaussian(self.sds[0])),
            "b": Response("b ~ 1", xlgm.Gaussian(self.sds[1]), latent if own else latent[:1]),
        }
        shared = [xlgm.Matern(sd=1, range=0.5, approximation=approximation)]
        return sites(self.table, resolution=0.1).lgm.fit_joint(
            responses, shared, coefficient_prior=PRIOR, **options
        )

    def prior(self, rows, own):
        is_b, points = rows.is_b.to_numpy(), rows[["x", "y"]]
        loadings, design = np.where(is_b, self.loading, 1), np.c_[~is_b, ~is_b * rows.z, is_b]
        covariance = np.outer(loadings, loadings) * matern(points, 1, 0.5) + 4 * design @ design.T
        return covariance + bool(own) * np.outer(is_b, is_b) * matern(points, 0.4, 0.3)

    def exact(self, own="exact"):
        """The log evidence, the new places' mean and covariance (a's, then b's), and each row's left-out density."""
        parts = [
            self.table.assign(is_b=name == "b", value=self.table[name]).dropna(subset="value")
            for name in "ab"
        ]
        rows = pd.concat([*parts, self.new.assign(is_b=False), self.new.assign(is_b=True)])
        prior, y = self.prior(rows, own), rows.value.to_numpy()[:85]
        total = prior[:85, :85] + np.diag(np.where(rows.is_b[:85], *self.sds[::-1]) ** 2)
        inverse = np.linalg.inv(total)
        gain = prior[85:, :85] @ inverse
        left_out = stats.norm.logpdf(inverse @ y / inverse.diagonal(), scale=inverse.diagonal() ** -0.5)
        evidence = stats.multivariate_normal(cov=total).logpdf(y)
        return evidence, gain @ y, prior[85:, 85:] - gain @ prior[:85, 85:], left_out


@pytest.fixture(scope="module")
def gaussians():
    return Gaussians()


@pytest.mark.parametrize(
    ("shared", "own", "tolerance"),
    [
        ("exact", "exact", 1e-5),
        ("exact", None, 1e-5),
        (xlgm.Vecchia(40), None, 0.02),
        (xlgm.Vecchia(40), xlgm.Vecchia(40), 0.02),
        (xlgm.SPDE(0.015), "exact", 0.15),
    ],
    ids=str,
)
def test_maps_of_both_responses_and_of_their_difference_are_exact(gaussians, shared, own, tolerance):
    post, (evidence, mean, covariance, _) = gaussians.fit(shared, own), gaussians.exact(own)
    assert post.log_evidence == pytest.approx(evidence, abs=10 * tolerance)
    found = post.predict(
        gaussians.new, derived={"gap": lambda a_response, b_response: a_response - b_response}
    )
    sd = np.sqrt(covariance.diagonal())
    assert_allclose((np.r_[found.a_response_mean, found.b_response_mean] - mean) / sd, 0, atol=tolerance)
    assert_allclose(np.r_[found.a_response_sd, found.b_response_sd], sd, rtol=tolerance)
    difference = np.c_[np.eye(6), -np.eye(6)]
    assert_allclose(
        found.gap_sd, np.sqrt((difference @ covariance @ difference.T).diagonal()), rtol=0.03 + tolerance
    )


def test_draws_have_the_covariance_between_the_responses(gaussians):
    draws, (_, mean, covariance, _) = gaussians.fit().sample(4000, gaussians.new), gaussians.exact()
    values = np.hstack([draws[f"{name}_response"].transpose("draw", ...) for name in "ab"])
    sd = np.sqrt(covariance.diagonal())
    assert_allclose((values.mean(axis=0) - mean) / sd, 0, atol=0.07)
    assert_allclose((np.cov(values.T) - covariance) / np.outer(sd, sd), 0, atol=0.08)


def test_leaving_out_one_row_of_one_response_is_exact(gaussians):
    post = gaussians.fit()
    found = np.concatenate([post.response(name).loo().log_density.dropna("site") for name in "ab"])
    assert_allclose(found, gaussians.exact()[-1], atol=1e-3)


def test_the_fixed_terms_alone_are_each_responses_own(gaussians):
    post = gaussians.fit()
    found, means = post.predict(gaussians.new, terms="fixed"), post.summary()["mean"]
    assert_allclose(found.a_predictor_mean, means["a.Intercept"] + means["a.z"] * gaussians.new.z, atol=1e-6)
    assert_allclose(found.b_predictor_mean, means["b.Intercept"], atol=1e-6)


def test_a_response_in_another_crs_is_reprojected(meuse):
    lon, lat = Transformer.from_crs(28992, 4326, always_xy=True).transform(meuse.x, meuse.y)
    ds, field = sites(meuse, crs=28992), [xlgm.Matern(sd=0.4, range=200)]
    fits = [
        ds.lgm.fit_joint(
            metals() | {"lead": Response("np.log(lead) ~ 1", data=own)}, field, integration="mode"
        )
        for own in (None, sites(meuse.assign(x=lon, y=lat), crs=4326))
    ]
    assert_allclose(*(fit.summary()["mean"] for fit in fits), rtol=1e-3)
    leads = [fit.response("lead") for fit in fits]
    assert_allclose(*(lead.predict("sites").response_mean for lead in leads), rtol=1e-3)
    assert_allclose(*(lead.predict(ds).response_mean for lead in leads), rtol=1e-3)


def test_a_response_is_compared_by_its_predictions_alone(gaussians):
    alone = sites(gaussians.table).lgm.fit("a ~ z", xlgm.Gaussian(0.3), [])
    table = xlgm.compare({"joint": gaussians.fit().response("a"), "alone": alone})
    assert table.index[0] == "joint" and "log_evidence" not in table


def test_datasets_that_do_not_go_together_are_named(simulated):
    first = simulated[0].assign(year=2000 + np.arange(30) % 3)

    def fit(second, shared):
        responses = {"a": Response("amount ~ 1"), "b": Response("amount ~ 1", data=sites(second))}
        return sites(first).lgm.fit_joint(responses, shared, integration="mode")

    with pytest.raises(xlgm.InputError, match="'year' holds numbers for 'a', and dates for 'b'"):
        fit(first.assign(year=pd.to_datetime(first.year.astype(str))), [xlgm.IID("year")])
    with pytest.warns(xlgm.XlgmWarning, match="far apart"):
        fit(first.assign(x=first.x + 500), [xlgm.Matern(sd=1, range=0.3)])


@pytest.fixture(scope="module")
def simulated():
    """Amounts at 30 sites, and counts at 40 others that fall into five teams."""
    rng = np.random.default_rng(3)
    amounts, counts = (pd.DataFrame(rng.random((size, 2)), columns=["x", "y"]) for size in (30, 40))
    amounts["amount"] = np.sin(5 * amounts.x) + 0.3 * rng.standard_normal(30)
    counts["team"] = rng.choice(list("abcde"), 40)
    counts["count"] = rng.poisson(np.exp(1 - 0.7 * np.sin(5 * counts.x)))
    return amounts, counts


def fit_mixed(amounts, counts, sd=0.3, loading=-0.7, **options):
    latent = [xlgm.IID("team", sd=0.2), *scaled(loading)]
    responses = {
        "amount": Response("amount ~ 1", xlgm.Gaussian(sd)),
        "count": Response("count ~ 1", "poisson", latent, data=sites(counts)),
    }
    field = [xlgm.Exponential(sd=1, scale=0.3)]
    return sites(amounts, resolution=0.2).lgm.fit_joint(responses, field, coefficient_prior=PRIOR, **options)


def dense_laplace(amounts, counts, sd=0.3, loading=-0.7):
    places, is_count = pd.concat([amounts, counts])[["x", "y"]], np.arange(70) >= 30
    loadings, team = np.where(is_count, loading, 1), np.r_[np.arange(-30, 0), pd.factorize(counts.team)[0]]
    prior = np.outer(loadings, loadings) * np.exp(-cdist(places, places) / 0.3)
    prior += 4 * np.equal.outer(is_count, is_count) + 0.04 * np.equal.outer(team, team) * is_count
    predictor, y = np.zeros(70), np.r_[amounts.amount, counts["count"]]
    for _ in range(30):
        precision = np.where(is_count, np.exp(predictor), sd**-2)
        slope = np.where(is_count, y - np.exp(predictor), (y - predictor) / sd**2)
        weights = np.linalg.solve(prior + np.diag(1 / precision), predictor + slope / precision)
        predictor = prior @ weights
    log_likelihood = stats.norm.logpdf(y[:30], predictor[:30], sd).sum()
    log_likelihood += stats.poisson.logpmf(y[30:], np.exp(predictor[30:])).sum()
    return log_likelihood - weights @ predictor / 2 - np.linalg.slogdet(np.eye(70) + prior * precision)[1] / 2


@pytest.mark.parametrize(("method", "tolerance"), [("laplace", 1e-5), ("nested", 1e-5), ("ep", 0.05)])
def test_unlike_families_at_different_sites(simulated, method, tolerance):
    post = fit_mixed(*simulated, method=method)
    assert list(post.summary().index) == ["amount.Intercept", "count.Intercept"]
    assert post.log_evidence == pytest.approx(dense_laplace(*simulated), abs=tolerance)


def test_nested_marginals_agree_with_those_of_ep(simulated):
    fits = (fit_mixed(*simulated, method=method) for method in ("nested", "ep"))
    found, expected = (fit.response("count").predict("sites") for fit in fits)
    assert_allclose((found.predictor_mean - expected.predictor_mean) / expected.predictor_sd, 0, atol=0.03)


@pytest.mark.parametrize(
    ("argument", "name", "low", "high"),
    [("sd", "amount.family.sd", 0.05, 1), ("loading", "count.field.loading", -3, 3)],
)
def test_a_responses_own_hyperparameter_is_estimated(simulated, argument, name, low, high):
    found = fit_mixed(*simulated, method="laplace", **{argument: Uniform(low, high)}).summary().loc[name]
    values = np.linspace(low, high, 150)
    weights = special.softmax([dense_laplace(*simulated, **{argument: value}) for value in values])
    sd = np.sqrt(np.cov(values, aweights=weights, ddof=0))
    assert (found["mean"], found.sd) == pytest.approx((weights @ values, sd), abs=0.05 * sd)


@pytest.mark.parametrize("integration", ["auto", "importance"])
def test_a_loading_of_either_sign_keeps_both_of_its_modes(integration):
    """The responses lie far apart, so the second's variance gives the loading's size, and nothing gives its sign."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": np.r_[rng.random(30), 50 + rng.random(30)], "y": rng.random(60)})
    covariance = matern(table, 1, 0.3)
    values = np.linalg.cholesky(covariance) @ rng.standard_normal(60) + 0.1 * rng.standard_normal(60)
    table = table.assign(a=np.where(table.x < 2, values, np.nan), b=np.where(table.x > 2, 2 * values, np.nan))
    responses = {
        "a": Response("a ~ 0", xlgm.Gaussian(0.1)),
        "b": Response("b ~ 0", xlgm.Gaussian(0.2), scaled(Normal(0.3, 2))),
    }
    post = sites(table).lgm.fit_joint(responses, [xlgm.Matern(sd=1, range=0.3)], integration=integration)
    loadings = np.linspace(-5, 5, 400)
    noise, own = 0.04 * np.eye(30), covariance[30:, 30:]
    logs = [stats.multivariate_normal(cov=value**2 * own + noise).logpdf(table.b[30:]) for value in loadings]
    weights = special.softmax(logs + stats.norm.logpdf(loadings, 0.3, 2))
    sd, found = np.sqrt(np.cov(loadings, aweights=weights, ddof=0)), post.summary().loc["b.field.loading"]
    assert (found["mean"], found.sd) == pytest.approx((weights @ loadings, sd), abs=0.1 * sd)


def test_a_strong_negative_loading_is_found():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"]).assign(plot=np.arange(200) % 20)
    effects, noise = rng.standard_normal(20)[table["plot"]], 0.2 * rng.standard_normal((2, 200))
    ds = sites(table.assign(a=effects + noise[0], b=3 - 2 * effects + noise[1]))
    post = ds.lgm.fit_joint(
        {name: Response(f"{name} ~ 1", xlgm.Gaussian(0.2)) for name in "ab"}, [xlgm.IID("plot")]
    )
    assert post.summary()["mean"]["b.plot.loading"] == pytest.approx(-2, abs=0.1)


def test_without_a_shared_component_the_evidence_is_the_sum_of_the_responses_own(simulated):
    amounts = simulated[0]
    grid = xr.Dataset(coords={"y": np.arange(0.05, 1, 0.1), "x": np.arange(0.05, 1, 0.1)})
    responses = {
        "sites": Response("~ 1", xlgm.PointProcess()),
        "marks": Response("amount ~ 1", xlgm.Gaussian(0.5)),
    }
    ds = grid.lgm.add_sites(amounts, x="x", y="y")
    post = ds.lgm.fit_joint(responses, [], coefficient_prior=Normal(0, 5), method="laplace")
    level = optimize.brentq(lambda level: 30 - np.exp(level) - level / 25, 0, 5)
    pattern = 30 * level - np.exp(level) - level**2 / 50 - np.log1p(25 * np.exp(level)) / 2
    marks = stats.multivariate_normal(np.zeros(30), 25 + 0.25 * np.eye(30)).logpdf(amounts.amount)
    assert post.log_evidence == pytest.approx(pattern + marks, abs=1e-5)


def test_sites_with_means_over_polygons_are_exact():
    districts, rng = Districts(2, side=10, count=8), np.random.default_rng(1)
    averages = districts.weights / districts.weights.sum(axis=1, keepdims=True)
    table = pd.DataFrame(10 * rng.random((15, 2)), columns=["x", "y"]).assign(a=rng.standard_normal(15))
    means = averages @ districts.predictor
    responses = {
        "a": Response("a ~ 1", xlgm.Gaussian(0.3)),
        "b": Response("b ~ rain", xlgm.Gaussian(0.1), scaled(0.6), population="people"),
    }
    ds = districts.dataset(b=means).lgm.add_sites(table, x="x", y="y")
    post = ds.lgm.fit_joint(responses, [xlgm.Matern(sd=1, range=6)], coefficient_prior=PRIOR)

    is_cell = np.arange(115) >= 15
    loadings, design = (
        np.where(is_cell, 0.6, 1),
        np.c_[~is_cell, is_cell, np.r_[np.zeros(15), districts.rain]],
    )
    prior = (
        np.outer(loadings, loadings) * matern(np.r_[table[["x", "y"]], districts.points], 1, 6)
        + 4 * design @ design.T
    )
    observed = np.block([[np.eye(15), np.zeros((15, 100))], [np.zeros((8, 15)), averages]])
    total, y = observed @ prior @ observed.T + np.diag([0.09] * 15 + [0.01] * 8), np.r_[table.a, means]
    gain = np.linalg.solve(total, observed @ prior).T
    assert post.log_evidence == pytest.approx(stats.multivariate_normal(cov=total).logpdf(y), abs=1e-4)
    maps = post.predict()
    assert_allclose(maps.b_response_mean.values.ravel(), (gain @ y)[15:], atol=1e-4)
    assert_allclose(
        maps.b_response_sd.values.ravel() ** 2, (prior - gain @ observed @ prior).diagonal()[15:], rtol=1e-3
    )


def test_a_joint_fit_is_stored_and_is_the_same_on_any_scheduler(simulated, tmp_path):
    post = fit_mixed(*simulated, loading=None)
    with dask.config.set(scheduler="synchronous"):
        pd.testing.assert_frame_equal(
            fit_mixed(*simulated, loading=None).summary(), post.summary(), rtol=1e-6
        )
    loaded = xlgm.load(post.save(tmp_path / "joint.nc"))
    assert repr(loaded) == repr(post)
    xr.testing.assert_allclose(loaded.predict(chunks=2).compute(), post.predict())
    xr.testing.assert_allclose(loaded.cross_validate(2), post.cross_validate(2))
    assert "convergence" in loaded.check().passed
    with pytest.raises(xlgm.InputError, match="Save the posterior that fit_joint gave"):
        post.response("count").save(tmp_path / "one.nc")


@pytest.mark.parametrize(
    ("responses", "shared", "message"),
    [
        (metals(zinc=[Scaled("field")]), None, "Nothing identifies"),
        (metals(zinc=scaled(0), lead=scaled(0)), None, "Every loading of 'field' is 0"),
        (metals(lead=[Scaled("feild")]), None, "no shared component"),
        (metals(lead=[xlgm.Matern()]), None, "as a shared one is"),
        (metals(), [xlgm.Nugget()], "cannot share"),
        ({"zinc": "zinc ~ 1"}, None, "takes responses by name"),
        ({"a.b": Response("zinc ~ 1")}, None, "no dot"),
        (metals() | {"tin": Response("tin ~ 1")}, None, "In the response 'tin'"),
    ],
)
def test_bad_declarations_are_named(meuse, responses, shared, message):
    with pytest.raises(xlgm.InputError, match=message):
        sites(meuse).lgm.fit_joint(responses, shared)
