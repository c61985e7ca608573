"""The full-scale approximation, against dense formulas, the exact solver and Evangelou (2019)."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special
from textbook import assert_maps_agree, assert_summaries_agree, distances, krige, on_plane, survey
from workflows.test_published_figures import fit_loaloa

import xlgm
from xlgm import priors as P
from xlgm.solvers.assembly import build_solver, recipe_of
from xlgm.solvers.cores import tapered

TABLE = survey(90)
TARGETS = survey(40, seed=1).assign(year=[2001, 2002, 2008, 2011] * 10)
KNOTS = np.array([[x, y] for x in (0.2, 0.5, 0.8) for y in (0.25, 0.75)])


def spherical(scaled):
    return np.where(scaled < 1, 1 - 1.5 * scaled + 0.5 * scaled**3, 0)


def by_formula(table, knots, taper, scale=0.3):
    low_rank = 0
    if knots is not None:
        knots = pd.DataFrame(knots, columns=["x", "y"])
        cross = np.exp(-distances(table, knots) / scale)
        low_rank = cross @ np.linalg.solve(np.exp(-distances(knots) / scale), cross.T)
    residual = np.exp(-distances(table) / scale) - low_rank
    return low_rank + (residual * spherical(distances(table) / taper) if taper else 0)


def fit(latent, formula="value ~ z", family=None, table=TABLE, **options):
    return on_plane(table).lgm.fit(formula, family or xlgm.Gaussian(sd=0.3), latent, **options)


@pytest.mark.parametrize("over", [None, xlgm.AR1("year", rho=0.8)], ids=["space", "space and time"])
@pytest.mark.parametrize(
    "approximation",
    [xlgm.FullScale(KNOTS, 0.25), xlgm.PredictiveProcess(KNOTS), xlgm.Tapered(0.25)],
    ids=type,
)
def test_maps_evidence_and_draws_follow_the_papers_covariance(approximation, over):
    field = xlgm.Exponential(sd=0.8, scale=0.3, by="z", over=over, approximation=approximation)
    post, both = fit([field], "value ~ 0"), pd.concat([TABLE, TARGETS])
    covariance = by_formula(both, approximation.knots or None, approximation.taper)
    covariance *= 0.64 * np.outer(both.z, both.z)
    if over:
        covariance *= 0.8 ** np.abs(np.subtract.outer(both.year.values, both.year.values))
    mean, covariance, evidence = krige(covariance, 90, TABLE.value.values, 0.09)
    sd = np.sqrt(covariance.diagonal()[90:])
    assert_maps_agree(post.predict(TARGETS), {"predictor_mean": mean[90:], "predictor_sd": sd}, 1e-4, 1e-4)
    assert post.log_evidence == pytest.approx(evidence, abs=1e-6)
    draws = post.sample(6000, TARGETS).predictor.values
    assert np.abs((draws.mean(axis=0) - mean[90:]) / sd).max() < 0.05
    assert np.abs((np.cov(draws.T) - covariance[90:, 90:]) / np.outer(sd, sd)).max() < 0.07


def test_draws_on_a_fine_map_agree_with_predict():
    field = xlgm.Exponential(sd=0.8, scale=0.3, approximation=xlgm.FullScale(9, 0.25))
    post = on_plane(TABLE, 0.02).lgm.fit("value ~ 1", xlgm.Gaussian(sd=0.1), [field])
    maps, draws = post.predict(), post.sample(1500).predictor
    ratio = draws.std("draw") / maps.predictor_sd
    assert abs(ratio.mean() - 1) < 0.01 and abs(ratio - 1).max() < 0.08
    assert abs((draws.mean("draw") - maps.predictor_mean) / maps.predictor_sd).max() < 0.12


@pytest.mark.parametrize(
    "field",
    [
        lambda **more: xlgm.Matern(4, sd=0.8, range=0.4, **more),
        lambda **more: xlgm.Spherical(sd=0.8, range=0.5, anisotropy=(2, 30), **more),
        lambda **more: xlgm.Matern(sd=0.3, range=0.4, over=xlgm.RandomWalk("year"), **more),
    ],
    ids=["smooth", "anisotropic", "walk"],
)
def test_more_knots_and_a_longer_taper_approach_the_exact_map(field):
    def mapped(approximation):
        latent = [field(approximation=approximation)]
        return fit(latent, "positive ~ z", xlgm.Binomial(trials="examined"), method="ep").predict(TARGETS)

    exact = mapped("exact")
    found = [mapped(xlgm.FullScale(knots, taper)) for knots, taper in [(4, 0.1), (25, 0.5), (49, 500)]]
    errors = [abs((maps - exact).predictor_mean / exact.predictor_sd).max() for maps in found]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert_maps_agree(found[-1], exact, 0.005, 0.005)


@pytest.mark.parametrize("approximation", [xlgm.FullScale(9, 1e4, placement="variance"), xlgm.Tapered(1e5)])
def test_other_effects_and_empty_sites_beside_a_tapered_field(approximation, monkeypatch):
    # Sites without data get their variances in one of two ways, by their number.
    monkeypatch.setattr(tapered, "_FEW_WEAK", 0 if isinstance(approximation, xlgm.Tapered) else 500)
    table = pd.concat([TABLE, TABLE[:30].assign(year=2002)], ignore_index=True)
    table = table.assign(house=np.arange(120) // 2)
    table.loc[[40, 41], ["examined", "positive"]] = 0

    def fitted(approximation):
        latent = [
            xlgm.Exponential(scale=0.3, approximation=approximation),
            xlgm.Matern(name="other", sd=0.2, range=0.2),
            xlgm.IID("group", sd=0.3),
            xlgm.AR1("year", replicate="house", sd=0.4, rho=0.6, name="within"),
            xlgm.RandomWalk("year", sd=0.1),
            xlgm.Nugget(sd=0.2),
        ]
        family = xlgm.Binomial(trials="examined")
        return fit(latent, "positive ~ z", family, table, method="ep", integration="mode")

    found, exact = fitted(approximation), fitted("exact")
    for target in ("sites", TARGETS.drop(columns="group")):
        assert_maps_agree(found.predict(target), exact.predict(target), 0.02, 0.01)


def test_three_hyperparameters_of_a_tapered_field():
    found, exact = (
        fit([xlgm.Matern(approximation=choice)], family="gaussian") for choice in (xlgm.Tapered(1e4), "exact")
    )
    assert_summaries_agree(found.summary(), exact.summary(), 0.1)


def test_sites_across_the_date_line_get_the_same_knots_as_elsewhere():
    def mapped(west, approximation):
        table = TABLE.assign(x=(TABLE.x * 8 + west + 180) % 360 - 180, y=TABLE.y * 4 + 60)
        ds = xlgm.from_sites(table, x="x", y="y", crs=4326, resolution=0.5)
        field = xlgm.Matern(sd=1, range=400, approximation=approximation)
        return ds.lgm.fit("value ~ 1", xlgm.Gaussian(sd=0.3), [field]).predict("sites")

    assert_maps_agree(mapped(176, xlgm.FullScale(12, 150)), mapped(10, xlgm.FullScale(12, 150)))
    assert_maps_agree(mapped(176, xlgm.FullScale(12, 1e5)), mapped(10, "exact"))


def test_smoothing_parameters_that_are_correlated():
    rng = np.random.default_rng(0)
    time = np.arange(12.0)
    values = TABLE.truth.values[:40, None] * (1 + time / 10) + rng.normal(size=(40, 12))
    ds = on_plane(TABLE[:40]).assign(level=xr.DataArray(values, {"time": time}, ("site", "time")))
    estimates = ds.lgm.maximize("level ~ time", replicates="time", center=False)
    found, exact = (
        estimates.lgm.smooth([xlgm.Exponential(sd=0.5, scale=0.3, approximation=choice)]).predict()
        for choice in (xlgm.FullScale(4, 1e4), "exact")
    )
    for quantity in ("Intercept", "time"):
        assert_maps_agree(found, exact, quantity=quantity)


def test_loaloa_is_closer_to_exact_than_the_papers_full_scale_fit(data):
    def figures(approximation):
        mean = fit_loaloa(data, approximation, integration="grid").summary()["mean"]
        return np.array([mean["Intercept"], mean["field.sd"] ** 2, mean["field.scale"]])

    exact = figures("exact")
    full, low_rank = (
        abs(figures(choice) - exact) for choice in (xlgm.FullScale(36), xlgm.PredictiveProcess(36))
    )
    assert (full < np.abs([-15.03 + 14.17, 0.66 - 0.72, 0.64 - 0.55])).all()
    assert (full < low_rank).all()


def test_evangelous_simulated_example():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"])
    root = np.linalg.cholesky(0.5 * np.exp(-distances(table) / 0.4) + 0.05 * np.eye(200))
    table["positive"] = rng.binomial(100, special.expit(table.x + table.y - 1 + root @ rng.normal(size=200)))
    priors = {"sd": P.InverseGamma(0.1, 0.1, on="variance"), "scale": P.Uniform(0, 1)}
    exact, full, low_rank = (
        fit(
            [xlgm.Exponential(**priors, approximation=choice), xlgm.Nugget(ratio=0.1)],
            "positive ~ x + y",
            xlgm.Binomial(trials=100),
            table,
            coefficient_prior=P.Flat(),
            method="laplace",
            integration="ccd",
        )
        for choice in ("exact", xlgm.FullScale(36, 0.2), xlgm.PredictiveProcess(36))
    )

    def errors(post):
        summary, maps = exact.summary(), exact.predict(TARGETS)
        off = (post.predict(TARGETS) - maps) / maps.predictor_sd
        worst = ((post.summary() - summary)["mean"] / summary["sd"]).abs().max()
        return np.array([worst, off.predictor_mean.std(), abs(off.predictor_sd).mean()])

    assert (errors(full) < errors(low_rank) / 2).all()


def test_a_full_scale_fit_with_default_settings_can_be_rebuilt():
    post = fit([xlgm.Spherical(sd=0.8, range=0.5, approximation=xlgm.FullScale())])
    assert "full-scale, 28 knots, taper" in repr(post)
    part, data = post._fitted.parts[0], post._fitted.observations
    theta, pseudo = part.support[0].theta, part.support[0].pseudo
    again = build_solver(part.predictors, data.rows, data.places.grid, theta, **recipe_of(part.solver))
    assert again.at(theta).condition(pseudo).mean == pytest.approx(
        part.solver.at(theta).condition(pseudo).mean
    )
    assert pickle.loads(pickle.dumps(part.predictives()))[0].theta == theta


def test_knots_by_variance_go_where_the_sites_are():
    clustered = TABLE.assign(x=TABLE.x / 5 + 0.8 * (TABLE.index % 2), y=TABLE.y / 5 + 0.8 * (TABLE.index % 2))
    grid, variance = (
        xlgm.taper_table(
            on_plane(clustered),
            xlgm.Exponential(scale=0.3, approximation=xlgm.FullScale(9, placement=placement)),
            0.05,
        ).error.item()
        for placement in ("grid", "variance")
    )
    assert variance < grid / 2


def test_the_taper_table_has_the_frobenius_distance():
    from matplotlib.figure import Figure

    field = xlgm.Exponential(sd=2, scale=0.3, approximation=xlgm.FullScale(KNOTS))
    table = xlgm.taper_table(on_plane(TABLE), field)
    exact = np.exp(-distances(TABLE) / 0.3)
    expected = [4 * np.linalg.norm(exact - by_formula(TABLE, KNOTS, taper)) for taper in table.index]
    np.testing.assert_allclose(table.error, expected, rtol=1e-6)
    lines = xlgm.plot_taper_table(table, ax=Figure().subplots()).lines
    assert list(lines[0].get_ydata()[[0, -1]]) == [1, 0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: xlgm.FullScale(knots=0), "positive count"),
        (lambda: xlgm.Tapered(taper=-1), "positive distance"),
        (lambda: xlgm.FullScale(KNOTS, placement="grid"), "are given"),
        (lambda: fit([xlgm.Matern(approximation=xlgm.FullScale(KNOTS + 1000))]), "far from the sites"),
        (lambda: fit([xlgm.Matern(approximation=xlgm.Tapered()), xlgm.Besag()]), "cannot stand beside"),
        (lambda: xlgm.taper_table(on_plane(TABLE), xlgm.Matern()), "known range"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(xlgm.InputError, match=words):
        call()
