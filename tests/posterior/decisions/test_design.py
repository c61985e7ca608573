import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from textbook import distances, krige, matern, survey
from unit_square import CELLS, FIELD, exact_fit, square, with_sites

import xlgm
from xlgm.errors import InputError
from xlgm.posterior.decisions.criterion import sample_by_size

TABLE = survey(30)
PLAN = survey(6, seed=4)


@pytest.fixture(scope="module")
def post():
    return exact_fit(TABLE)


def kriging_variance(new, weights=None):
    sites = pd.concat([TABLE, new])
    prior = 0.64 * matern(distances(pd.concat([sites, CELLS])), 1, 0.4)
    return np.average(
        krige(prior, len(sites), np.zeros(len(sites)), 0.09)[1].diagonal()[-100:], weights=weights
    )


def test_planned_surveys_leave_the_kriging_variance(post):
    people = square().people.values.ravel()
    found = post.design({"six": PLAN[["x", "y"]], "twice": PLAN.iloc[[0, 0]]}, weights="people")
    expected = [kriging_variance(plan, people) for plan in (PLAN, PLAN.iloc[[0, 0]])]
    np.testing.assert_allclose(found.expected_variance, expected, rtol=1e-5)
    np.testing.assert_allclose(found.current_variance, kriging_variance(PLAN[:0], people), rtol=1e-5)
    assert list(found.index) == ["six", "twice"] and list(found.sites) == [6, 2]


LATENTS = {
    "nugget and groups": [xlgm.Matern(**FIELD), xlgm.Nugget(sd=0.4), xlgm.IID("group", sd=0.5)],
    "space-time": [xlgm.Matern(**FIELD, over=xlgm.AR1("year", rho=0.7))],
    "circulant": [xlgm.Matern(**FIELD, approximation=xlgm.Circulant())],
    "spde": [xlgm.Matern(**FIELD, approximation=xlgm.SPDE(resolution=0.04))],
    "besag": [xlgm.Besag(sd=0.5), xlgm.RandomWalk("year", sd=0.2)],
    "full-scale": [xlgm.Matern(**FIELD, approximation=xlgm.FullScale(knots=9, taper=0.4))],
    "none": [],
}


@pytest.mark.parametrize("latent", LATENTS.values(), ids=LATENTS)
def test_with_every_solver_gaussian_data_leave_what_a_refit_leaves(latent):
    def fit(table):
        return with_sites(table).lgm.fit(
            "value ~ z", xlgm.Gaussian(0.3), latent, coefficient_prior=xlgm.priors.Flat()
        )

    at = {"z": 0.5} | ({"year": 2003} if any("year" in component.variables for component in latent) else {})
    found = fit(TABLE).design(PLAN.drop(columns=["group", "value"]), at=at).iloc[0]
    refitted = fit(pd.concat([TABLE, PLAN.assign(group=list("uvwxyz"))], ignore_index=True))
    assert found.expected_variance == pytest.approx(
        float((refitted.predict(at=at).predictor_sd ** 2).mean()), 2e-3
    )
    assert found.reduction > 0.01


@pytest.mark.filterwarnings("ignore:The grid for field.sd ends")
def test_the_criterion_agrees_with_refitting_every_outcome_of_the_survey():
    def fit(ds):
        return ds.lgm.fit(
            "positive ~ 1",
            xlgm.Binomial("examined"),
            [xlgm.Matern(range=0.4, sd=xlgm.priors.Uniform(0.1, 3))],
            coefficient_prior=xlgm.priors.Normal(0, 2),
            integration={"field.sd": [0.4, 0.9, 1.4, 1.9]},
            method="ep",
        )

    def variances(post):
        maps = post.predict(exceedance=0.4)
        chance = maps.prevalence_exceedance.values[0]
        return np.mean([maps.predictor_sd**2, maps.prevalence_sd**2, chance * (1 - chance)], axis=(1, 2))

    known, plan = TABLE[:8], pd.DataFrame({"x": [0.3, 0.4], "y": [0.3, 0.5], "examined": [6, 4]})
    post, both = fit(with_sites(known)), with_sites(pd.concat([known, plan]))
    refits = [
        fit(both.assign(positive=("site", np.r_[known.positive, counts]))) for counts in np.ndindex(7, 5)
    ]
    chances = np.exp([refit.log_evidence - post.log_evidence for refit in refits])
    assert chances.sum() == pytest.approx(1, abs=0.01)
    expected = np.average([variances(refit) for refit in refits], axis=0, weights=chances)
    aims = {}, {"quantity": "prevalence"}, {"threshold": 0.4}
    for aim, now, left in zip(aims, variances(post), expected):
        found = post.design(plan, simulations=2000, **aim).iloc[0]
        assert found.current_variance == pytest.approx(now)
        assert found.reduction == pytest.approx(1 - left / now, rel=0.05)


def test_each_proposed_site_is_the_best_given_those_before_it(post):
    pool, chosen = survey(15, seed=2)[["x", "y"]].assign(village=range(15)), []
    for _ in range(4):
        chosen.append(
            min(
                set(pool.index) - set(chosen),
                key=lambda candidate: kriging_variance(pool.loc[[*chosen, candidate]]),
            )
        )
    found = post.propose_sites(4, candidates=pool)
    assert list(found.index) == list(found.village) == chosen
    expected = 1 - kriging_variance(pool.loc[chosen]) / kriging_variance(pool[:0])
    assert found.reduction.iloc[-1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("aim", [{}, {"weights": "people", "threshold": 0.5}])
def test_proposed_sites_beat_random_ones(aim):
    fit = with_sites(TABLE).lgm.fit("positive ~ 1", xlgm.Binomial("examined"), [xlgm.Matern(range=0.4)])
    plans = {seed: survey(5, seed=seed + 1) for seed in range(10)}
    proposed = fit.propose_sites(5, **aim)
    found = fit.design({**plans, "proposed": proposed}, simulations=40, **aim)
    assert found.expected_variance.idxmin() == "proposed" and (proposed.examined == 12).all()


def test_proposals_follow_the_people_and_stay_within_an_area(post):
    assert (post.propose_sites(3, weights=square().people.where(square().x > 0.7, 0)).site_x > 0.7).all()
    assert (post.propose_sites(3, within=shapely.box(0, 0, 1, 0.3)).site_y < 0.3).all()


def test_new_stations_after_max_and_smooth_leave_what_smoothing_them_leaves():
    def fit(sites):
        ds = with_sites(sites[["x", "y"]])
        ds["rain"] = xr.DataArray(
            sites.truth.to_numpy()[:, None] + np.linspace(-1, 1, 8), dims=["site", "year"]
        )
        latent = [xlgm.Matern(**FIELD), xlgm.Nugget(sd=0.2)]
        return ds.lgm.max_and_smooth("rain ~ 1", replicates="year", latent=latent, dependence="none")

    post, refitted = fit(TABLE), fit(pd.concat([TABLE, PLAN]))
    for target in (None, "sites"):
        found = post.design(PLAN, quantity="Intercept", target=target).expected_variance.iloc[0]
        variance = refitted.predict(target).Intercept_sd.values.ravel()[: 30 if target else None] ** 2
        assert found == pytest.approx(variance.mean(), rel=1e-5)
    assert len(post.propose_sites(2, quantity="log_variance")) == 2


def test_a_raster_that_is_fixed_for_the_map_keeps_its_value_at_the_candidates():
    def fit(table):
        return with_sites(table).lgm.fit(
            "value ~ people", xlgm.Gaussian(0.3), [], coefficient_prior=xlgm.priors.Flat()
        )

    found, refitted = fit(TABLE).design(PLAN, at={"people": 500}), fit(pd.concat([TABLE, PLAN]))
    expected = float(refitted.predict(at={"people": 500}).predictor_sd.mean()) ** 2
    assert found.expected_variance.iloc[0] == pytest.approx(expected)


def test_a_sample_of_a_large_map_stands_for_all_of_it():
    rng = np.random.default_rng(0)
    sizes = np.exp(3 * rng.normal(size=20_000)) * (rng.random(20_000) < 0.8)
    chosen, chance = sample_by_size(sizes, 1000, rng)
    assert 800 < len(chosen) <= 1000 and chance[chosen == sizes.argmax()] == 1
    values = sizes * np.sin(np.arange(20_000) / 900) ** 2
    assert (values[chosen] / chance).sum() == pytest.approx(values.sum(), rel=2e-3)


def test_bad_candidates_are_named(post):
    fit = with_sites(TABLE).lgm.fit("positive ~ people", xlgm.Binomial("examined"), [])
    with pytest.raises(InputError, match="needs 'examined'"):
        fit.design(PLAN[["x", "y"]])
    with pytest.raises(InputError, match=r"survey 'far' lack .* row 1"):
        fit.design({"far": pd.DataFrame({"x": [0.5, 1.2], "y": 0.5})}, at={"examined": 10})
    with pytest.raises(InputError, match="only 6 candidates"):
        post.propose_sites(7, candidates=PLAN)
    timed = with_sites(TABLE).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), LATENTS["space-time"])
    with pytest.raises(InputError, match="at which 'year'"):
        timed.propose_sites(2)
    assert (timed.propose_sites(2, at={"year": 2009}).year == 2009).all()


def test_a_non_linear_predictor_that_is_linear_has_the_linear_design():
    ds, latent, prior = with_sites(TABLE), [xlgm.Matern(**FIELD)], xlgm.priors.Normal(0, 2)
    predictor = xlgm.NonLinear(lambda fixed, field: fixed + 2 * field, {})
    doubled = ds.lgm.fit(
        "value ~ 1", xlgm.Gaussian(0.3), latent, predictor=predictor, coefficient_prior=prior
    )
    plain = ds.lgm.fit(
        "value ~ 1", xlgm.Gaussian(0.3), [xlgm.Matern(sd=1.6, range=0.4)], coefficient_prior=prior
    )
    pd.testing.assert_frame_equal(doubled.design(PLAN), plain.design(PLAN), rtol=1e-4)


def test_the_iterative_solver_gives_the_direct_ones_reduction():
    fits = [
        with_sites(TABLE).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), LATENTS["spde"], solver=solver)
        for solver in ("iterative", "direct")
    ]
    iterative, direct = (result.design(PLAN).reduction.iloc[0] for result in fits)
    assert iterative == pytest.approx(direct, rel=0.05)
