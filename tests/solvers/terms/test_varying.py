"""A Matérn field whose sd and range follow a covariate, against its covariance written out."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from polygon_surveys import Districts
from scipy import stats
from textbook import assert_maps_agree, assert_summaries_agree, distances, matern

import xlgm
from xlgm.solvers.assembly import remainder_of

pytestmark = pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
NOISE = xlgm.Gaussian(sd=0.2)
SD = {"sd_by": "z", "sd_slope": 0.4}
RANGE = {"range_by": "z", "range_slope": -0.7}
FIXED = {"sd": 0.8, "range": 0.3}
EXACT_AND_VECCHIA = pytest.mark.parametrize("approximation", ["exact", xlgm.Vecchia(60)], ids=str)


def covariate(x, y):
    return 3 + np.sin(5 * x) + np.cos(4 * y)


def covariance(rows, center, sd_slope=0.0, range_slope=0.0, stretch=(1, 1), **_):
    sds, ranges = (np.exp(slope * (rows.z.to_numpy() - center)) for slope in (sd_slope, range_slope))
    squares = np.add.outer(ranges**2, ranges**2) / 2
    correlation = matern(distances(rows[["x", "y"]] * np.array(stretch)) / np.sqrt(squares), 1, 0.3)
    return 0.8**2 * np.outer(sds * ranges, sds * ranges) / squares * correlation


def survey(size=50, side=8, seed=0):
    """Simulated sites with their own covariate, and a raster of it."""
    rng, axis = np.random.default_rng(seed), (np.arange(side) + 0.5) / side
    table = pd.DataFrame(rng.random((size, 2)), columns=["x", "y"])
    table["z"], table["year"] = covariate(table.x, table.y), rng.integers(2000, 2003, size)
    root = np.linalg.cholesky(covariance(table, table.z.mean(), **SD, **RANGE) + 0.04 * np.eye(size))
    table["value"] = root @ rng.standard_normal(size)
    grid = xr.Dataset({"z": (("y", "x"), covariate(axis, axis[:, None]))}, {"y": axis, "x": axis})
    return table, grid


def fit(table, family=NOISE, **arguments):
    ds = xlgm.from_sites(table, x="x", y="y", crs=None, resolution=0.25)
    return ds.lgm.fit("value ~ 0", family, [xlgm.Matern(**arguments)])


def conditioned(joint, table):
    """The mean and covariance at the rows after the table's, and the log evidence."""
    size = len(table)
    marginal = joint[:size, :size] + 0.04 * np.eye(size)
    weights = np.linalg.solve(marginal, joint[:size, size:]).T
    evidence = stats.multivariate_normal(cov=marginal).logpdf(table.value)
    return weights @ table.value, joint[size:, size:] - weights @ joint[:size, size:], evidence


def cells_of(grid):
    return grid.to_dataframe(["y", "x"]).reset_index()


@EXACT_AND_VECCHIA
@pytest.mark.parametrize("slopes", [SD, RANGE, SD | RANGE], ids=["sd", "range", "both"])
def test_evidence_maps_and_draws_are_those_of_dense_algebra(slopes, approximation):
    table, grid = survey()
    post = fit(table, **FIXED, **slopes, approximation=approximation)
    # The last rows lie at fitted sites, with another value of the covariate.
    rows = pd.concat([cells_of(grid), table[:3].assign(z=table.z[:3] + 1)], ignore_index=True)
    rows = rows[["x", "y", "z"]]
    mean, spread, evidence = conditioned(
        covariance(pd.concat([table, rows]), table.z.mean(), **slopes), table
    )
    sd = np.sqrt(spread.diagonal())
    assert post.log_evidence == pytest.approx(evidence, abs=1e-5)
    assert_maps_agree(post.predict(rows), {"predictor_mean": mean, "predictor_sd": sd}, 1e-5, 1e-5)
    draws = post.sample(4000, rows)["predictor"].transpose("draw", ...).values
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.07
    assert np.abs((np.cov(draws.T) - spread) / np.outer(sd, sd)).max() < 0.09


@pytest.mark.parametrize("slopes", [SD, SD | RANGE], ids=["sd", "both"])
def test_draws_on_a_large_raster_are_not_those_of_a_stationary_field(slopes):
    table, grid = survey(10, side=42)
    joint = covariance(pd.concat([table, cells_of(grid)]), table.z.mean(), **slopes)
    spread = conditioned(joint, table)[1]
    draws = fit(table, **FIXED, **slopes).sample(1000, grid)["predictor"].transpose("draw", "y", "x").values
    # Differences between neighbours show the local range, and the total shows the distant correlations.
    steps = np.diff(np.eye(42**2).reshape(42, 42, -1)[::4], axis=1).reshape(-1, 42**2)
    contrasts = np.vstack([steps, np.ones(42**2)])
    found = (draws.reshape(1000, -1) @ contrasts.T).var(axis=0)
    np.testing.assert_allclose(found, np.vecdot(contrasts @ spread, contrasts), rtol=0.2)


@EXACT_AND_VECCHIA
def test_over_time_with_a_weight_anisotropy_and_a_covariate_that_changes(approximation):
    table, grid = survey()
    table.loc[25:, ["x", "y"]] = table[["x", "y"]][:25].to_numpy()
    table["w"], rows = 1 + table.x, cells_of(grid).assign(year=2003, w=2.0)
    others = {"over": xlgm.AR1("year", rho=0.6), "by": "w", "anisotropy": (4, 0)}
    post = fit(table, **FIXED, **SD, **RANGE, **others, approximation=approximation)
    both = pd.concat([table, rows])
    joint = covariance(both, table.z.mean(), **SD, **RANGE, stretch=(0.5, 2)) * np.outer(both.w, both.w)
    joint *= 0.6 ** np.abs(np.subtract.outer(*[both.year.to_numpy()] * 2))
    mean, spread, evidence = conditioned(joint, table)
    sd = np.sqrt(spread.diagonal())
    assert post.log_evidence == pytest.approx(evidence, abs=1e-5)
    assert_maps_agree(post.predict(rows), {"predictor_mean": mean, "predictor_sd": sd}, 1e-5, 1e-5)
    np.testing.assert_allclose(post.sample(3000, rows)["predictor"].std("draw"), sd, rtol=0.06)


def test_with_both_slopes_zero_it_is_the_stationary_fit():
    table, grid = survey()
    flat, stationary = fit(table, sd_by="z", range_by="z", sd_slope=0, range_slope=0), fit(table)
    assert_summaries_agree(flat.summary(), stationary.summary(), 1e-4)
    assert_maps_agree(flat.predict(grid), stationary.predict(grid))


def test_the_covariates_units_change_nothing_but_the_slopes():
    table, _ = survey()
    first, second = (
        fit(rows, **FIXED, sd_by="z", range_by="z") for rows in (table, table.assign(z=1000 * table.z - 7))
    )
    assert_summaries_agree(1000 * second.summary(), first.summary(), 1e-3)
    assert second.log_evidence == pytest.approx(first.log_evidence, abs=1e-4)


def test_auto_takes_vecchias_approximation_and_is_close_to_the_exact_fit():
    table, grid = survey(820, side=15)
    arguments = {**FIXED, **SD, "range_by": "z"}
    auto, exact = fit(table, **arguments), fit(table, **arguments, approximation="exact")
    assert "Vecchia" in repr(auto)
    # The neighbours were chosen again, away from the first guess of a slope of zero.
    assert auto._fitted.components[0].approximation.theta["field.range_slope"] < -0.4
    assert_summaries_agree(auto.summary(), exact.summary(), 0.25)
    assert_maps_agree(auto.predict(grid), exact.predict(grid), 0.2, 0.05)


@EXACT_AND_VECCHIA
def test_a_raster_covariate_from_the_fit_to_the_file(approximation, tmp_path):
    table, grid = survey()
    grid["z"][0, 0] = np.nan
    table = table[(table.x > 0.125) | (table.y > 0.125)]
    ds = grid.lgm.add_sites(table.drop(columns="z"), x="x", y="y")
    field = xlgm.Matern(**FIXED, **SD, range_by="z", approximation=approximation)
    post = ds.lgm.fit("value ~ 1", NOISE, [field], integration="mode")
    maps = post.predict()
    for values in (maps.predictor_mean, maps.predictor_sd, post.sample(2)["predictor"].isel(draw=0)):
        np.testing.assert_array_equal(values.isnull(), grid.z.isnull())
    total = post.aggregate([shapely.box(0.5, 0.5, 1, 1)])
    assert total["mean"].item() == pytest.approx(maps.predictor_mean[4:, 4:].mean().item(), abs=0.02)
    assert np.isfinite(post.loo().log_density).all()
    assert "solver" not in [finding.topic for finding in post.check().findings]
    back = xlgm.load(post.save(tmp_path / "fit.nc"))
    xr.testing.assert_allclose(back.predict(), maps)
    # The centre is the fit's, whatever else the target holds.
    xr.testing.assert_allclose(back.predict(grid.isel(x=slice(3))).predictor_sd, maps.predictor_sd[:, :3])
    assert np.isfinite(back.cross_validate(2).log_density).all()


def test_a_fold_keeps_the_centre_so_that_cross_validation_is_loo():
    post = fit(survey(15)[0], **FIXED, **SD, **RANGE)
    assert np.allclose(post.cross_validate(15).predicted_sd, post.loo().predicted_sd, rtol=1e-6)


def test_a_stationary_field_is_stored_without_the_new_keys(tmp_path):
    with h5py.File(fit(survey()[0], **FIXED).save(tmp_path / "fit.nc")) as file:
        manifest = json.dumps(json.loads(file["manifest"][...].tobytes()))
    assert not any(
        f"{name}_{key}" in manifest for name in ("sd", "range") for key in ("by", "slope", "center")
    )


@EXACT_AND_VECCHIA
def test_a_shared_field_is_centred_on_all_its_responses(approximation, tmp_path):
    table, grid = survey()
    first, second = (
        xlgm.from_sites(rows, x="x", y="y", crs=None, resolution=0.25) for rows in (table[:20], table[20:])
    )
    responses = {
        "a": xlgm.Response("value ~ 0", NOISE),
        "b": xlgm.Response("value ~ 0", NOISE, [xlgm.Scaled("field", loading=1)], data=second),
    }
    post = first.lgm.fit_joint(responses, [xlgm.Matern(**FIXED, **SD, **RANGE, approximation=approximation)])
    alone, back = fit(table, **FIXED, **SD, **RANGE), xlgm.load(post.save(tmp_path / "fit.nc"))
    assert post.log_evidence == pytest.approx(alone.log_evidence, abs=1e-5)
    assert_maps_agree(back.response("b").predict(grid), alone.predict(grid))


def test_the_variance_within_polygons_follows_the_covariate():
    districts = Districts(0, side=10, count=5)
    ds = districts.dataset(cases=districts.counts())
    field = xlgm.Matern(sd=0.8, range=6, sd_by="rain", sd_slope=0.3, range_by="rain", range_slope=-0.5)
    post = ds.lgm.fit("cases ~ 1", "poisson", [field], population="people")
    (part,), rows = post._fitted.parts, post._fitted.observations.rows
    remainder = remainder_of(part.predictors[0])
    found = remainder.variance_within(part.support[0].theta, remainder.features(rows))
    cells, shares = rows.cells.rows, rows.cells.matrix(rows.cells.shares).toarray()
    table = pd.DataFrame({"x": cells.x / 20, "y": cells.y / 20, "z": cells.numbers("rain")})
    among = covariance(table, table.z.mean(), 0.3, -0.5)
    np.testing.assert_allclose(
        found, shares @ among.diagonal() - np.vecdot(shares @ among, shares), rtol=0.25
    )


def test_the_smooth_step_takes_it():
    rng, (_, grid) = np.random.default_rng(0), survey()
    ds = grid.assign(value=grid.z + xr.DataArray(rng.normal(size=(30, 8, 8)), dims=("time", "y", "x")))
    latent = [xlgm.Matern(**FIXED, **SD, **RANGE)]
    post = ds.lgm.max_and_smooth("value ~ 1", xlgm.Gaussian(sd=1), replicates="time", latent=latent)
    assert f"sd_center={grid.z.mean().item():.6g}" in repr(post._fitted.components[0])
    assert post.predict().notnull().all()


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"sd_slope": 1}, "sd_slope needs sd_by"),
        ({"sd_by": "z", "range_center": 1}, "range_center needs range_by"),
        ({"range_by": ["z"]}, "range_by must be a name"),
        ({"sd_by": "z", "sd_slope": np.inf}, "sd_slope must be a number"),
        ({"sd_by": "z", "sd_center": "mean"}, "sd_center must be a finite number"),
        ({"sd_by": "z", "approximation": xlgm.SPDE()}, "SPDE is for stationary fields"),
        ({"range_by": "z", "approximation": xlgm.Circulant()}, "Circulant is for stationary fields"),
        ({"range_by": "z", "approximation": xlgm.FullScale()}, "FullScale is for stationary fields"),
        ({"sd_by": "level"}, "'level' is the same at all observations"),
        ({"sd_by": "soil"}, "'soil' must hold numbers"),
        ({"range_by": "gappy"}, "gappy"),
        ({"range_by": "infinite"}, "infinite"),
        ({"range_by": "absent"}, "absent"),
    ],
)
def test_what_cannot_work_is_refused(arguments, words):
    table = survey()[0].assign(level=0.1, soil=["clay", "sand"] * 25)
    table["gappy"], table["infinite"] = (table.z.where(table.index > 0, value) for value in (np.nan, np.inf))
    with pytest.raises(xlgm.InputError, match=words):
        fit(table, **arguments)


def test_the_iterative_solver_is_refused():
    table, grid = survey()
    ds = grid.lgm.add_sites(table.drop(columns="z"), x="x", y="y")
    with pytest.raises(xlgm.InputError, match="stationary field"):
        ds.lgm.fit("value ~ 1", latent=[xlgm.Matern(sd_by="z")], solver="iterative")


@pytest.fixture(scope="module")
def colorado(data):
    table = pd.read_csv(data / "colorado_precip_1981.csv").assign(e=lambda rows: rows.elevation / 1000)
    return xlgm.from_sites(table.assign(value=np.log(table.precip)), x="lon", y="lat", crs=4326)


def test_colorado_at_fixed_hyperparameters(colorado):
    field = xlgm.Matern(sd=0.41, range=210, sd_by="e", sd_slope=-0.28, range_by="e", range_slope=-0.94)
    post = colorado.lgm.fit(
        "value ~ e", xlgm.Gaussian(sd=0.125), [field], coefficient_prior=xlgm.priors.Flat()
    )
    np.testing.assert_allclose(
        post.summary()[["mean", "sd"]], [[2.3768, 0.3076], [0.6659, 0.0969]], atol=1e-4
    )
    assert post.loo().log_density.mean().item() == pytest.approx(0.2174, abs=1e-4)
    fitted = colorado.assign(value=colorado.value - 2.3768 - 0.6659 * colorado.e)
    likelihood = fitted.lgm.fit("value ~ 0", xlgm.Gaussian(sd=0.125), [field]).log_evidence
    assert likelihood == pytest.approx(10.7144, abs=1e-3)


def test_colorados_slopes_are_near_their_maximum_likelihood_estimates(colorado):
    summary = colorado.lgm.fit("value ~ e", latent=[xlgm.Matern(sd_by="e", range_by="e")]).summary()
    for name, estimate, error in (("field.sd_slope", -0.238, 0.12), ("field.range_slope", -0.858, 0.17)):
        assert summary.loc[name, "mean"] == pytest.approx(estimate, abs=0.6 * error)
        assert summary.loc[name, "sd"] == pytest.approx(error, rel=0.2)
