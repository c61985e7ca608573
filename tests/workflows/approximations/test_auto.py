"""What "auto" chooses holds to the exact model, and a fit says so where an approximation does not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from random_surveys import FAMILIES, LAYOUTS, LIMITS, draw_survey, errors_of_default
from scipy import integrate
from textbook import distances, matern, on_plane, survey

import xlgm
from xlgm.model.priors import PCRange, PCRangeMixture
from xlgm.posterior.accuracy import Accuracy
from xlgm.workflows import mode_search
from xlgm.workflows.approximations import choice


@pytest.fixture
def approximate_early(monkeypatch):
    """Surveys small enough for a quick exact fit get the approximations that larger ones do."""
    monkeypatch.setattr(choice, "ALWAYS_EXACT", 100)
    monkeypatch.setattr(choice, "_SOON_EXACT", 100)


def solver_findings(post):
    return [finding for finding in post.check().findings if finding.topic == "solver"]


@pytest.mark.parametrize("seed", range(len(FAMILIES) + len(LAYOUTS)))
def test_any_layout_and_family_holds_to_the_exact_fit(seed, approximate_early):
    family = [*FAMILIES, *["gaussian"] * len(LAYOUTS)][seed]
    drawn = draw_survey(seed, 320, LAYOUTS[seed % len(LAYOUTS)], family)
    errors, post = errors_of_default(drawn, integration="ccd")
    assert "sparse" in repr(post)
    assert all(errors[name] < limit for name, limit in LIMITS.items()), (drawn.words, errors)


@pytest.mark.parametrize("patches", [False, True], ids=["all sites", "patches"])
def test_a_lattice_for_noisy_even_sites_is_refined_for_the_maps_alone(patches, monkeypatch):
    monkeypatch.setattr(mode_search, "_MOST_COMPARED", 0 if patches else 3000)
    table = survey(1100, range_=0.25)
    drawn = draw_survey(0, 10, LAYOUTS[0], "gaussian")._replace(
        ds=on_plane(table.assign(value=table.value + 0.3 * np.random.default_rng(1).normal(size=1100))),
        field=xlgm.Matern(),
    )
    errors, post = errors_of_default(drawn, integration="ccd")
    assert "SPDE" in repr(post) and "solver for θ" in repr(post)
    assert all(errors[name] < limit for name, limit in LIMITS.items()), errors
    assert "solver" in post.check().passed


@pytest.mark.parametrize(
    "approximation", [xlgm.SPDE(0.1), xlgm.Vecchia(1), xlgm.PredictiveProcess(9)], ids=repr
)
def test_a_poor_stated_approximation_warns_with_its_true_error(approximation, tmp_path):
    ds = on_plane(survey(300, range_=0.3))

    def fit(choice):
        return ds.lgm.fit(
            "value ~ z", xlgm.Gaussian(0.3), [xlgm.Matern(sd=0.8, range=0.3, approximation=choice)]
        )

    with pytest.warns(xlgm.XlgmWarning, match="misses the exact model"):
        post = fit(approximation)
    assert solver_findings(post)[0].serious
    assert solver_findings(xlgm.load(post.save(tmp_path / "fit.nc"))) == solver_findings(post)
    exact = fit("exact")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = xlgm.compare({"approximate": post, "exact": exact})
    assert table.log_evidence_error["approximate"] == pytest.approx(
        abs(post.log_evidence - exact.log_evidence)
    )
    assert table.log_evidence_error["exact"] == 0


def test_compare_does_not_rank_the_solvers():
    ds = on_plane(survey(300, range_=0.3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        coarse, exact, other, flat = (
            ds.lgm.fit("value ~ z", latent=latent, integration="ccd")
            for latent in (
                [xlgm.Matern(approximation=xlgm.SPDE(0.12))],
                [xlgm.Matern()],
                [xlgm.Matern(1.5)],
                [],
            )
        )
    with pytest.warns(xlgm.XlgmWarning, match="no clear difference"):
        xlgm.compare({"coarse": coarse, "smoother": other, "exact": exact})
    with warnings.catch_warnings():
        warnings.simplefilter("error", xlgm.XlgmWarning)
        xlgm.compare({"coarse": coarse, "no field": flat})
        xlgm.compare({"exact": exact, "smoother": other})
    at_mode = {nu: ds.lgm.fit("value ~ z", latent=[xlgm.Matern(nu)], integration="mode") for nu in (1, 1.5)}
    with pytest.warns(xlgm.XlgmWarning, match="only a likelihood ratio"):
        xlgm.compare(at_mode)


@pytest.mark.parametrize(("plots", "per_plot"), [(5, 50), (40, 8)])
def test_small_plots_far_apart_get_their_own_range(plots, per_plot):
    rng = np.random.default_rng(plots)
    points = rng.uniform(0, 3e5, (plots, 2)).repeat(2 * per_plot, axis=0) + rng.uniform(
        0, 40 * per_plot**0.5, (2 * plots * per_plot, 2)
    )
    table = pd.DataFrame(points, columns=["x", "y"])
    table["truth"] = np.linalg.cholesky(
        matern(distances(table), 1, 90) + 1e-9 * np.eye(len(table))
    ) @ rng.normal(size=len(table))
    table["value"] = table.truth + 0.2 * rng.normal(size=len(table))
    post = xlgm.from_sites(table[::2], crs=None).lgm.fit("value ~ 1")
    low, high = post.summary().loc["field.range", ["lower", "upper"]]
    assert 50 < low < 90 * 1.1 and 90 / 1.1 < high < 170
    maps = post.predict(table[1::2])
    assert (
        0.91 < np.mean(abs(maps.predictor_mean - table.truth[1::2].values) < 1.96 * maps.predictor_sd) < 0.99
    )


def test_sites_that_come_in_close_pairs_keep_a_long_range():
    table = survey(120, range_=0.5)
    twins = table.assign(
        x=table.x + 1e-6, value=table.truth + 0.3 * np.random.default_rng(1).normal(size=120)
    )
    post = on_plane(pd.concat([table, twins])).lgm.fit("value ~ z")
    assert 0.25 < post.summary().loc["field.range", "median"] < 1


def test_the_clustered_prior_is_a_mixture_of_pc_priors():
    prior, values = PCRangeMixture(0.01, 3.0, 0.05), np.array([0.005, 0.1, 2.0, 400.0])

    def mixed(function):
        return integrate.quad_vec(lambda log: function(PCRange(np.exp(log), 0.05)), *np.log([0.01, 3.0]))[
            0
        ] / np.log(300)

    np.testing.assert_allclose(prior.cdf(values), mixed(lambda one: one.cdf(values)), rtol=1e-6)
    np.testing.assert_allclose(
        np.exp(prior.log_density(values)), mixed(lambda one: np.exp(one.log_density(values))), rtol=1e-6
    )


def test_a_mean_that_only_the_far_tail_sets_is_left_out():
    rng = np.random.default_rng(0)
    depth = np.arange(40.0).repeat(5)
    table = pd.DataFrame({"x": rng.random(200), "y": rng.random(200), "depth": depth})
    table["count"] = rng.poisson(np.exp(2 + np.sin(depth / 4)))
    post = on_plane(table).lgm.fit("count ~ 1", "poisson", [xlgm.RandomWalk("depth", 2)])
    with pytest.warns(xlgm.XlgmWarning, match="map the median"):
        maps = post.predict(table[:3].assign(depth=[20, 43, 120]), quantiles=[0.5])
    assert maps.rate_mean.isnull().values.tolist() == [False, False, True]
    assert np.isfinite(maps.rate_quantile).all() and np.isfinite(maps.predictor_mean).all()


def test_a_dearer_plan_must_halve_an_error_or_meet_its_limit():
    coarse = Accuracy(200, 0.12, 0.1, 0, False)
    assert not Accuracy(170, 0.11, 0.09, 0, False).is_much_closer_than(coarse)
    assert Accuracy(170, 0.05, 0.09, 0, False).is_much_closer_than(coarse)
