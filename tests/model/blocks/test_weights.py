"""Frequency weights: a weight of 2 is the row twice."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats
from textbook import assert_maps_agree, assert_summaries_agree, distances, krige, matern, on_plane, survey

import xlgm
from xlgm.priors import LogNormal, Normal

pytestmark = pytest.mark.filterwarnings("ignore:The field .* stands in for noise")

FIELD = xlgm.Matern(sd=0.8, range=0.4)
TABLE = survey(40).assign(copies=np.arange(40) % 4)
TABLE["amount"] = np.exp(TABLE.value) * (TABLE["count"] > 0)
REPEATED = TABLE.loc[TABLE.index.repeat(TABLE.copies)]
FAMILIES = {
    "value": xlgm.Gaussian(0.3),
    "positive": xlgm.Binomial("examined"),
    "count": xlgm.NegativeBinomial(dispersion=LogNormal(-1, 0.3)),
    "amount": xlgm.Tweedie(dispersion=LogNormal(0, 0.2), power=1.5),
    "truth": xlgm.Censored(xlgm.StudentT(scale=0.5, df=5), below=-1),
}


def both(response, family, latent, **options):
    weighted = on_plane(TABLE).lgm.fit(f"{response} ~ z", family, latent, weights="copies", **options)
    return weighted, on_plane(REPEATED).lgm.fit(f"{response} ~ z", family, latent, **options)


@pytest.mark.parametrize("response", FAMILIES)
def test_a_weight_is_that_many_rows(response):
    field = xlgm.Matern(sd=LogNormal(0, 0.3), range=0.4)
    found, expected = both(
        response, FAMILIES[response], [field], coefficient_prior=Normal(0, 1), method="laplace"
    )
    assert_summaries_agree(found.summary(), expected.summary(), 2e-3)
    assert_maps_agree(found.predict(TABLE), expected.predict(TABLE))
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=1e-3)
    assert "10 with zero weight" in repr(found)


@pytest.mark.parametrize("family", ["gaussian", "student_t", "tweedie", "hurdle"])
def test_default_priors_see_the_weights(family):
    found, expected = both("amount", family, [], method="laplace", integration="mode")
    assert_summaries_agree(found.summary()[:2], expected.summary()[:2], 2e-3)
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=1e-3)


@pytest.mark.parametrize("method", ["nested", "ep"])
def test_every_method_sees_a_weighted_trial_as_several(method):
    table = TABLE.assign(ill=1 * (TABLE.positive > 5), copies=TABLE.copies + 1)
    ds, options = on_plane(table.assign(all_ill=table.ill * table.copies)), {"method": method}
    found = ds.lgm.fit("ill ~ z", "binomial", [FIELD], weights="copies", **options)
    expected = ds.lgm.fit("all_ill ~ z", xlgm.Binomial("copies"), [FIELD], **options)
    assert_maps_agree(found.predict("sites"), expected.predict("sites"), 1e-5, 1e-5)
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=1e-5)
    for sample in (lambda post: post.mcmc(30, chains=1, warmup=10), lambda post: post.to_arviz(50)):
        with warnings.catch_warnings(action="ignore", category=xlgm.XlgmWarning):  # of the short chains
            first, second = sample(found), sample(expected)
        assert_allclose(first.posterior.z, second.posterior.z, atol=1e-5)
        assert_allclose(first.log_likelihood.ill, second.log_likelihood.all_ill, atol=1e-4)


@pytest.mark.parametrize("weights", [[0.5, 1.5], [1, 300]])
def test_loo_leaves_out_the_whole_row(weights):
    table, sds = TABLE.assign(w=np.resize(weights, 40)), np.linspace(0.3, 3.5, 33)
    field = xlgm.Matern(sd=xlgm.priors.Uniform(0.25, 3.55), range=0.4)
    options = {"coefficient_prior": Normal(0, 1), "integration": {"field.sd": sds}}
    post = on_plane(table).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), [field], weights="w", **options)
    loo, correlation, logs = post.loo(), matern(distances(table), 1, 0.4), []
    for row in range(6):
        order, terms = np.r_[np.delete(np.arange(40), row), row], []
        for sd in sds:
            prior, others = 1 + sd**2 * correlation[np.ix_(order, order)], table.iloc[order[:-1]]
            mean, covariance, evidence = krige(prior, 39, others.value, 0.09 / others.w)
            terms.append(
                [evidence, stats.norm(mean[-1], np.sqrt(covariance[-1, -1] + 0.09)).logpdf(table.value[row])]
            )
        evidences, densities = np.transpose(terms)
        logs.append(special.logsumexp(special.log_softmax(evidences) + densities))
    assert_allclose(loo.log_density[:6], logs, atol=2e-3)
    assert loo.scores.sel(score="log_density") == pytest.approx(np.average(loo.log_density, weights=table.w))
    assert xlgm.compare({"only": post}).elpd.item() == pytest.approx(loo.log_density.values @ table.w)


def test_refits_and_stored_fits_keep_the_weights(tmp_path):
    ds, options = (
        on_plane(TABLE.assign(half=TABLE.index < 20)),
        {"weights": "copies", "coefficient_prior": Normal(0, 1)},
    )
    post = ds.lgm.fit("count ~ z", "poisson", [FIELD], **options)
    post.save(tmp_path / "fit.nc")
    loaded = xlgm.load(tmp_path / "fit.nc")
    first = on_plane(TABLE[20:]).lgm.fit("count ~ z", "poisson", [FIELD], **options)
    expected = first.predict(TABLE[:20].query("copies > 0"), observation=True).observation_mean
    found = loaded.cross_validate("half").predicted_mean[:20].dropna("site")
    assert_allclose(found, expected, rtol=1e-4)
    plain = on_plane(TABLE.assign(copies=TABLE.copies > 0)).lgm.fit(
        "count ~ z", "poisson", [FIELD], **options
    )
    with pytest.raises(xlgm.InputError, match="differ in the weights"):
        xlgm.compare({"weighted": loaded, "plain": plain})
    with pytest.raises(xlgm.InputError, match="differ in their weights"):
        xlgm.compare({"weighted": loaded.loo(), "plain": plain.loo()})
    with pytest.raises(xlgm.InputError, match=r"calibrate.*no meaning with weights"):
        xlgm.calibrate(post)


def test_events_of_a_point_pattern():
    def fit(table, **options):
        ds = grid.lgm.add_sites(table[["x", "y", "copies"]], x="x", y="y")
        process = xlgm.PointProcess(effort="effort", overdispersion=1)
        return ds.lgm.fit("~ 1", process, [FIELD], method="laplace", **options)

    centres = np.arange(0.05, 1, 0.1)
    grid = xr.Dataset(
        {"effort": (("y", "x"), 0.2 + np.add.outer(centres, centres))}, {"y": centres, "x": centres}
    )
    found, expected = fit(TABLE, weights="copies"), fit(REPEATED)
    assert_maps_agree(found.predict(), expected.predict())
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=1e-3)
    assert "total" in found.check().passed


def test_weights_on_a_grid_may_lack_a_dimension():
    rng, coords = np.random.default_rng(0), {"year": np.arange(3), "y": np.arange(4.0), "x": np.arange(5.0)}
    ds = xr.Dataset(
        {"count": (tuple(coords), rng.poisson(4, (3, 4, 5))), "days": ("year", [1, 0, 2])}, coords
    )
    found = ds.chunk(x=2).lgm.fit("count ~ x", "poisson", [], weights="days")
    expected = ds.isel(year=[0, 2, 2]).lgm.fit("count ~ x", "poisson", [])
    assert_summaries_agree(found.summary(), expected.summary(), 2e-3)


def test_repeated_readings_that_leave_no_noise_are_named():
    with pytest.warns(xlgm.XlgmWarning, match="weight above 1 stands for equal readings"):
        on_plane(TABLE).lgm.fit("value ~ z", weights="copies")


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -999], "'w' is negative"),
        ([1, np.inf], "'w' is infinite"),
        ([1, np.nan], "'w' is missing in 20.*missing='drop'"),
        ([0], "zero or missing in every row"),
        (["one", "two"], "must be numbers"),
    ],
)
def test_bad_weights_are_named(weights, message):
    ds = on_plane(TABLE).assign(w=("site", np.resize(weights, 40)))
    with pytest.raises(xlgm.InputError, match=message):
        ds.lgm.fit("count ~ z", "poisson", [], weights="w")


def test_missing_and_sampling_weights():
    ds = on_plane(TABLE.assign(w=np.resize([np.nan, 0.7, 1.3, 1], 40), people=1234.5))
    assert "10 with missing weight" in repr(
        ds.lgm.fit("count ~ z", "poisson", [], weights="w", missing="drop")
    )
    with pytest.warns(xlgm.XlgmWarning, match="fractional.*divide them by their mean"):
        ds.lgm.fit("count ~ z", "poisson", [], weights="people")
    with pytest.raises(xlgm.InputError, match="name of a variable"):
        ds.lgm.fit("count ~ z", "poisson", [], weights=np.ones(40))
