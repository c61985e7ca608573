import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize
from textbook import assert_maps_agree, assert_summaries_agree, distances, matern, on_plane, survey

import xlgm
from xlgm import priors as P
from xlgm.workflows import system

TABLE = survey(120)
BINOMIAL = xlgm.Binomial("examined")
SATURATION = {"top": P.Normal(1, 5), "log_half": P.Normal(0, 2)}


def saturating(rain, top, log_half):
    return top * rain / (np.exp(log_half) + rain)


def rainfall(seed, size=200):
    table, rng = survey(size, seed, sd=0.4), np.random.default_rng(seed + 100)
    table["rain"] = rng.exponential(4, size)
    table["truth"] += saturating(table.rain, 3, 0.7) - 0.5 * table.z
    return table.assign(
        count=rng.poisson(3 * np.exp(table.truth)), value=table.truth + 0.2 * rng.normal(size=size)
    )


@pytest.mark.parametrize(
    "function", [lambda z, slope: slope * z, lambda z, slope, field, fixed: fixed + slope * z + field]
)
def test_a_function_that_is_linear_gives_the_linear_fit(function):
    ds, latent = on_plane(TABLE), [xlgm.Matern(), xlgm.Nugget(sd=0.2)]
    linear = ds.lgm.fit("positive ~ z", BINOMIAL, latent, coefficient_prior=P.Normal(0, 2))
    predictor = xlgm.NonLinear(function, {"slope": P.Normal(0, 2)})
    post = ds.lgm.fit("positive ~ 1", BINOMIAL, latent, predictor=predictor, coefficient_prior=P.Normal(0, 2))
    assert_summaries_agree(post.summary().rename({"slope": "z"}), linear.summary(), 1e-3)
    assert post.log_evidence == pytest.approx(linear.log_evidence, abs=1e-4)
    assert_maps_agree(post.predict(at={"z": 1}, chunks=4).compute(), linear.predict(at={"z": 1}))
    assert_maps_agree(post.predict("sites"), linear.predict("sites"))


def test_the_point_of_linearisation_is_the_mode_and_a_given_jacobian_finds_it_too():
    table = rainfall(0)

    def residuals(unknowns):
        level, top, log_half = unknowns
        return np.r_[
            (table.value - level - saturating(table.rain, top, log_half)) / 0.5,
            level / 2,
            (top - 1) / 5,
            log_half / 2,
        ]

    def jacobian(rain, top, log_half):
        return {
            "top": saturating(rain, 1, log_half),
            "log_half": -top * rain * np.exp(log_half) / (np.exp(log_half) + rain) ** 2,
        }

    best = optimize.least_squares(residuals, [0, 1, 0])
    sds = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    options = {"family": xlgm.Gaussian(0.5), "latent": [], "coefficient_prior": P.Normal(0, 2)}
    for given in (None, jacobian):
        summary = (
            on_plane(table)
            .lgm.fit("value ~ 1", predictor=xlgm.NonLinear(saturating, SATURATION, jacobian=given), **options)
            .summary()
        )
        np.testing.assert_allclose(summary["mean"] / sds, best.x / sds, atol=0.01)
        np.testing.assert_allclose(summary["sd"], sds, rtol=0.005)
    wrong = xlgm.NonLinear(
        saturating,
        SATURATION,
        jacobian=lambda rain, top, log_half: {"top": 2 * saturating(rain, 1, log_half)},
    )
    with pytest.raises(xlgm.InputError, match="derivative in 'top' is not that of the function"):
        on_plane(table).lgm.fit("value ~ 1", predictor=wrong, **options)


def test_a_saturating_effect_beside_a_field_is_recovered_with_coverage():
    scores, covered = [], []
    for seed in range(4):
        table = rainfall(seed)
        post = on_plane(table).lgm.fit(
            "count ~ 1", xlgm.Poisson(3), predictor=xlgm.NonLinear(saturating, SATURATION), integration="ccd"
        )
        summary, found = post.summary().loc[["top", "log_half"]], post.predict("sites")
        scores.append((summary["mean"] - [3, 0.7]) / summary["sd"])
        covered.append(
            float((abs(found.predictor_mean - table.truth.values) < 1.96 * found.predictor_sd).mean())
        )
    assert np.abs(scores).max() < 3 and 0.92 < np.mean(covered) < 0.98


def test_a_field_inside_the_function_has_the_mode_of_the_exact_posterior():
    table, rng = survey(40, sd=0.5), np.random.default_rng(0)
    table["value"] = np.exp(table.truth - 0.5 * table.z) + 0.05 * rng.normal(size=40)
    root = np.linalg.cholesky(0.25 * matern(distances(table), 1, 0.4))
    best = optimize.least_squares(
        lambda white: np.r_[(table.value - np.exp(white[0] + root @ white[1:])) / 0.05, white], np.zeros(41)
    )
    predictor = xlgm.NonLinear(lambda fixed, field: np.exp(fixed + field))
    post = on_plane(table).lgm.fit(
        "value ~ 1",
        xlgm.Gaussian(0.05),
        [xlgm.Matern(sd=0.5, range=0.4)],
        predictor=predictor,
        coefficient_prior=P.Normal(0, 1),
    )
    np.testing.assert_allclose(
        post.predict(table).response_mean, np.exp(best.x[0] + root @ best.x[1:]), atol=5e-4
    )
    with pytest.raises(xlgm.InputError, match="mixes the terms"):
        post.predict(terms=["field"])


def test_distance_sampling_recovers_the_detection_scale_and_the_abundance():
    rng = np.random.default_rng(0)
    grid = xr.Dataset(coords={"y": np.arange(0.25, 10, 0.5), "x": np.arange(0.025, 10, 0.05)})
    grid["distance"] = abs(grid.x % 2 - 1) + 0 * grid.y
    animals = pd.DataFrame(10 * rng.random((rng.poisson(3000), 2)), columns=["x", "y"])
    animals["distance"] = abs(animals.x % 2 - 1)
    seen = animals[rng.random(len(animals)) < np.exp(-0.5 * (animals.distance / 0.3) ** 2)]
    detection = xlgm.NonLinear(
        lambda distance, log_scale: -0.5 * (distance / np.exp(log_scale)) ** 2, {"log_scale": P.Normal(0, 2)}
    )
    post = grid.lgm.add_sites(seen, x="x", y="y").lgm.fit("~ 1", xlgm.PointProcess(), [], predictor=detection)
    row, density = post.summary().loc["log_scale"], post.predict(at={"distance": 0}).isel(x=0, y=0)
    assert abs(row["mean"] - np.log(0.3)) < 2.5 * row["sd"] < 0.08
    assert abs(density.intensity_mean - 30) < 2.5 * density.intensity_sd


def test_a_search_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(system, "_MOST_STEPS", 1)
    with pytest.warns(xlgm.XlgmWarning, match="did not converge"):
        on_plane(rainfall(0)).lgm.fit(
            "count ~ 1", "poisson", [], predictor=xlgm.NonLinear(saturating, SATURATION)
        )


def test_a_posterior_that_the_tangent_cannot_follow_says_so():
    predictor = xlgm.NonLinear(lambda z, rate: np.exp(3 * rate) * z, {"rate": P.Normal(-3, 3)})
    with pytest.warns(xlgm.XlgmWarning, match="far from linear"):
        on_plane(TABLE.assign(value=-0.01 * TABLE.z)).lgm.fit(
            "value ~ 1", xlgm.Gaussian(1), [], predictor=predictor
        )


@pytest.mark.parametrize(
    ("function", "coefficients", "message"),
    [
        (
            lambda zz, a: a * zz,
            {"a": P.Normal(0, 1)},
            "takes 'zz', which is no coefficient, component or variable",
        ),
        (lambda z, a: a * z, {"a": P.Gamma(1, 1)}, "needs a Normal prior"),
        (lambda z, a: a * z, {"b": P.Normal(0, 1)}, "has no argument 'b'"),
        (lambda z, a: np.log(a) * z, {"a": P.Normal(0, 1)}, "not finite in 120 rows"),
        (lambda z, a: a * (z - z.mean()), {"a": P.Normal(1, 1)}, "depends on other rows"),
    ],
)
def test_bad_functions(function, coefficients, message):
    with pytest.raises(xlgm.InputError, match=message):
        on_plane(TABLE).lgm.fit("value ~ 1", predictor=xlgm.NonLinear(function, coefficients))
