"""Effects against dense algebra, closed forms, and `predict` with the same terms. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from polygon_surveys import Districts
from scipy import special, stats
from textbook import distances, matern, on_plane, survey
from unit_square import FIELD, square, with_sites

import xlgm
from xlgm.errors import InputError
from xlgm.priors import Normal

NOISE, PRIOR = 0.3, Normal(0, 2)
TABLE = survey(61).assign(w=lambda table: np.cos(7 * table.x) + 2, wet=lambda table: table.y > 0.3)
GROUPS = list("abcde")


def fit(formula, latent=(), table=TABLE, **options):
    options = {"coefficient_prior": PRIOR} | options
    return on_plane(table).lgm.fit(formula, xlgm.Gaussian(NOISE), list(latent), **options)


def assert_is_kriged(found, quantity, of_data, cross, variance):
    """Given the prior covariance of the data's predictors, that of the effect with those, and its variance."""
    gain = np.linalg.solve(of_data + NOISE**2 * np.eye(len(TABLE)), cross.T).T
    mean, sd = gain @ TABLE.value.to_numpy(), np.sqrt(variance - (gain * cross).sum(axis=1))
    assert_allclose(found[f"{quantity}_mean"].values.ravel(), mean, atol=1e-6)
    assert_allclose(found[f"{quantity}_sd"].values.ravel(), sd, rtol=1e-5)
    upper = found[f"{quantity}_quantile"].sel(quantile=0.975).values.ravel()
    assert_allclose(upper, stats.norm.ppf(0.975, mean, sd), atol=1e-4)


def assert_same(found, expected, quantity="predictor", other=None):
    for moment in ("mean", "sd"):
        left, right = found[f"{quantity}_{moment}"], expected[f"{other or quantity}_{moment}"]
        assert np.isfinite(left).all()
        assert_allclose(left.values.ravel(), right.values.ravel(), rtol=1e-6, atol=1e-9)


def predicted(post, found, terms, **columns):
    """`predict` with these terms at an effect's rows."""
    table = found.drop_dims("quantile").to_dataframe().reset_index()
    table = table[[name for name in table if name in found.coords]]
    return post.predict(table.assign(**{"x": 0.5, "y": 0.5} | columns), terms=terms)


def same(left, right):
    return 1.0 * np.equal.outer(np.asarray(left), np.asarray(right))


def decay(left, right):
    return 0.7 ** np.abs(np.subtract.outer(np.asarray(left, float), np.asarray(right, float)))


class TestAgainstDenseAlgebra:
    @staticmethod
    def columns(z, w):
        z, w = np.broadcast_arrays(z, w)
        return 2 * np.column_stack([np.ones_like(z), z, np.log(w), z * np.log(w), z**2])

    @pytest.fixture(scope="class")
    @classmethod
    def post(cls):
        latent = [
            xlgm.Matern(**FIELD, by="z"),
            xlgm.IID("group", sd=0.5),
            xlgm.IID("group", by="z", sd=0.4),
            xlgm.AR1("year", sd=0.6, rho=0.7),
            xlgm.AR1("year", sd=0.3, rho=0.7, replicate="group", name="own"),
            xlgm.Nugget(sd=0.2),
        ]
        return fit("value ~ z * np.log(w) + I(z**2)", latent)

    @pytest.fixture(scope="class")
    @classmethod
    def of_data(cls):
        design, slopes = cls.columns(TABLE.z, TABLE.w), np.outer(TABLE.z, TABLE.z)
        groups, years = same(TABLE.group, TABLE.group), decay(TABLE.year, TABLE.year)
        field = 0.64 * matern(distances(TABLE), 1, 0.4) * slopes
        effects = groups * (0.25 + 0.16 * slopes + 0.09 * years) + 0.36 * years + 0.04 * np.eye(len(TABLE))
        return design @ design.T + field + effects

    def test_a_covariate_has_all_its_terms_with_the_field_and_groups_at_zero(self, post, of_data):
        found = post.effect("z")
        assert_allclose(found.z, np.linspace(TABLE.z.min(), TABLE.z.max(), 100))
        assert (found.w, found.year) == (TABLE.w.median(), TABLE.year.median())
        assert found.components_at_zero == "field_z, group, group_z, own, nugget"
        new = self.columns(found.z.values, found.w.values)
        cross = new @ self.columns(TABLE.z, TABLE.w).T + 0.36 * decay([found.year], TABLE.year)
        assert_is_kriged(found, "predictor", of_data, cross, (new**2).sum(axis=1) + 0.36)

    def test_a_named_group_has_its_own_intercept_slope_and_series(self, post, of_data):
        found = post.effect("year", values=[2002, 2004, 2011], at={"group": "b", "z": 1.5, "w": 2})
        new, years = self.columns([1.5], [2.0]), decay(found.year, TABLE.year)
        own = same(["b"], TABLE.group) * (0.25 + 0.16 * 1.5 * TABLE.z.to_numpy() + 0.09 * years)
        cross = new @ self.columns(TABLE.z, TABLE.w).T + 0.36 * years + own
        variance = (new**2).sum() + 0.36 + 0.25 + 0.16 * 1.5**2 + 0.09
        assert_is_kriged(found, "predictor", of_data, cross, variance)

    def test_the_levels_of_intercepts_and_slopes(self, post, of_data):
        found = post.effect(component="group")
        assert set(found) == {"effect_mean", "effect_sd", "effect_quantile"}
        assert_array_equal(found.group, GROUPS)
        assert_is_kriged(found, "effect", of_data, 0.25 * same(GROUPS, TABLE.group), 0.25)
        slopes = post.effect(component="group_z", values=["c", "new"])
        assert slopes.z == 1
        cross = 0.16 * same(["c", "new"], TABLE.group) * TABLE.z.to_numpy()
        assert_is_kriged(slopes, "effect", of_data, cross, 0.16)
        doubled = post.effect(component="group_z", values=["c", "new"], at={"z": -2})
        assert_allclose(doubled.effect_mean, -2 * slopes.effect_mean)

    def test_the_levels_of_a_series_and_of_its_replicates(self, post, of_data):
        years = np.unique(TABLE.year)
        assert_is_kriged(
            post.effect(component="year"), "effect", of_data, 0.36 * decay(years, TABLE.year), 0.36
        )
        found = post.effect(component="own")
        assert found.effect_mean.dims == ("group", "year")
        cross = same(np.repeat(GROUPS, 5), TABLE.group) * decay(np.tile(years, 5), TABLE.year)
        assert_is_kriged(found, "effect", of_data, 0.09 * cross, 0.09)

    def test_a_list_in_at_is_a_dimension(self, post):
        found = post.effect("z", at={"w": [1, 3], "group": ["a", "b", "c"]}, values=[0, 1])
        assert found.predictor_quantile.dims == ("quantile", "w", "group", "z")
        assert_same(found.sel(w=3, group="b"), post.effect("z", at={"w": 3, "group": "b"}, values=[0, 1]))

    def test_a_group_as_the_variable_has_its_effects(self, post):
        found = post.effect("group")
        assert_same(found, predicted(post, found, ["fixed", "group", "group_z", "year", "own"]))

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({}, "either a variable .'z', 'w', 'group', 'year'. or component= .'group'"),
            ({"variable": "z", "component": "group"}, "either a variable"),
            ({"variable": ["z", "w"]}, "one name as text"),
            ({"variable": "yaer"}, "Did you mean 'year'"),
            ({"variable": "own"}, "Write component='own'"),
            ({"variable": "z", "at": {"z": 1}}, "in values="),
            ({"variable": "z", "at": {"ww": 1}}, "at= sets 'ww'.*Did you mean 'w'"),
            ({"variable": "z", "at": 3}, "maps variables"),
            ({"variable": "z", "values": []}, "needs one value or a list"),
            ({"variable": "z", "values": [1, np.inf]}, "needs one value or a list"),
            ({"variable": "z", "values": [[1], [1, 2]]}, "needs one value or a list"),
            ({"variable": "z", "values": ["low"]}, "held numbers"),
            ({"variable": "z", "quantiles": [2.5]}, "between 0 and 1"),
            ({"component": "field_z"}, "is spatial"),
            ({"component": "nugget"}, "for each observation"),
            ({"component": "w"}, r"write effect\('w'\)"),
            ({"component": "group", "at": {"z": 1}}, "does not read"),
        ],
    )
    def test_bad_arguments(self, post, arguments, message):
        with pytest.raises(InputError, match=message):
            post.effect(**arguments)


def test_a_first_order_walk_sums_to_zero_over_its_knots():
    post, years = fit("value ~ 1", [xlgm.RandomWalk("year", sd=0.4)]), np.unique(TABLE.year)
    centring = np.eye(5) - 1 / 5
    walk = centring @ (0.16 * np.minimum.outer(years - 2000, years - 2000)) @ centring
    rows = same(TABLE.year, years)
    of_data = 4 + rows @ walk @ rows.T
    assert_is_kriged(post.effect(component="year"), "effect", of_data, walk @ rows.T, np.diag(walk))
    assert_is_kriged(post.effect("year"), "predictor", of_data, 4 + walk @ rows.T, 4 + np.diag(walk))


def test_smooth_curves_stay_in_the_predictor_at_typical_values():
    latent = [
        xlgm.RandomWalk("z", order=2, sd=0.5),
        xlgm.RandomWalk("year", sd=0.2, by="w", replicate="group", name="walks"),
    ]
    post = fit("value ~ w", [*latent, xlgm.Matern(**FIELD)])
    for variable in ("z", "w", "year"):
        found = post.effect(variable)
        assert found.group == TABLE.group.mode()[0]
        assert_same(found, predicted(post, found, ["fixed", "z", "walks"]))
    curve = post.effect(component="z")
    assert curve.z.size == 100 and abs(curve.effect_mean.sum()) < 1e-6
    walks = post.effect(component="walks")
    assert_same(walks, predicted(post, walks, "walks"), "effect", "predictor")
    with pytest.raises(InputError, match="classes that no observation has"):
        post.effect(component="walks", at={"group": "new"})


@pytest.mark.parametrize(
    ("component", "variable", "message"),
    [
        (xlgm.Matern(**FIELD, by="w"), "w", r"predict\(terms='field_w', at={'w': 1}\)"),
        (xlgm.Matern(**FIELD, over=xlgm.AR1("year", rho=0.5)), "year", "only through the spatial component"),
        (xlgm.Nugget(sd=0.1, by="w"), "w", "only scales the nugget"),
        (xlgm.IID("group", sd=1, by="w"), "w", "Pass at={'group': ...}"),
        (xlgm.AR1("year", sd=1, rho=0.5, replicate="group"), "year", "or use component='year'"),
    ],
)
def test_a_variable_whose_terms_are_all_zero_is_refused(component, variable, message):
    post = fit("value ~ z", [component])
    with pytest.raises(InputError, match=message):
        post.effect(variable)
    with pytest.raises(InputError, match=message):
        post.effect("z", at={variable: 2001})
    assert variable not in post.effect("z").coords


def test_a_component_times_its_own_variable_has_no_levels_of_its_own():
    with pytest.raises(InputError, match=r"Use effect\('w'\)"):
        fit("value ~ 1", [xlgm.RandomWalk("w", sd=1, by="w")]).effect(component="w_w")


def test_classes_keep_their_declared_order_and_are_held_at_the_commonest():
    table = TABLE.assign(group=pd.Categorical(TABLE.group, list("edxcba")), code=TABLE.year % 7)
    post = fit("value ~ group + I(~wet) + C(code) + z", table=table)
    found, means = post.effect("group"), post.summary()["mean"]
    assert_array_equal(found.group, list("edcba"))
    assert found.wet.dtype == bool and found.wet and found.code == table.code.mode()[0]
    contrasts = [means[f"group[T.{name}]"] for name in "dcba"]
    assert_allclose(found.predictor_mean[1:] - found.predictor_mean[0], contrasts)
    assert_array_equal(post.effect("code").code, np.unique(table.code))
    assert_array_equal(post.effect("wet").wet, [False, True])
    assert_same(post.effect("wet", values=[0, 1]), post.effect("wet"))
    for at in ({"group": "x"}, {"code": 0.5}, {"wet": 2}):
        with pytest.raises(InputError, match="classes that no observation has"):
            post.effect("z", at=at)


@pytest.mark.parametrize("term", ["C(np.round(w, 1))", "C(w > 2)", "I(w == 1.5)"])
def test_a_term_with_steps_is_evaluated_at_values_that_occurred(term):
    table = TABLE.assign(w=np.r_[[1.5] * 5, TABLE.w[5:] ** 3])
    found = fit(f"value ~ {term}", table=table).effect("w")
    assert_array_equal(found.w, np.unique(table.w))
    assert np.isfinite(found.predictor_mean).all()


def test_a_coordinate_is_a_covariate_like_any_other():
    post = fit("value ~ x + y", [xlgm.Matern(**FIELD)])
    found = post.effect("x", values=[0, 1])
    assert_allclose(found.predictor_mean.diff("x"), post.summary()["mean"]["x"])
    assert found.y == TABLE.y.median()


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates(calendar, tmp_path):
    times = xr.date_range("2001-01-01", periods=61, freq="MS", calendar=calendar)
    ds = xr.Dataset({name: ("time", TABLE[name]) for name in ("value", "z")}, {"time": times})
    post = ds.lgm.fit("value ~ time + z", xlgm.Gaussian(NOISE), [])
    found = post.effect("time")
    assert_array_equal(found.time[[0, -1]], ds.time[[0, -1]])
    assert found.time.size == 100 and post.effect("z").time == ds.time[30]
    years = post.effect("time", values=["2010-01-01", "2012-01-01"])
    assert_allclose(years.predictor_mean.diff("time"), 2 * post.summary()["mean"]["time"])
    found.to_netcdf(tmp_path / "effect.nc")
    series = ds.lgm.fit("value ~ C(time.dt.month)", xlgm.Gaussian(NOISE), [xlgm.AR1("time", sd=1, rho=0.99)])
    assert_same(series.effect("time"), series.predict())
    assert_same(series.effect(component="time"), series.predict(terms="time"), "effect", "predictor")


def test_durations():
    table = TABLE.assign(wait=pd.to_timedelta(np.arange(61) ** 2, "D"))
    post = fit("value ~ I(wait.dt.days) + z", table=table)
    assert post.effect("z").wait == np.timedelta64(900, "D")
    assert_allclose(
        post.effect("wait").predictor_mean[[0, -1]].diff("wait"), 3600 * post.summary()["mean"].iloc[1]
    )


def test_a_rate_is_per_unit_of_exposure_and_an_offset_is_held():
    ds = on_plane(TABLE)
    ds["w"].attrs["units"], ds["z"].attrs["units"] = "ha", "m"
    per_unit = ds.lgm.fit("count ~ z", xlgm.Poisson("w"), [], coefficient_prior=PRIOR, method="laplace")
    found = per_unit.effect("z")
    assert_allclose(found.rate_mean, np.exp(found.predictor_mean + found.predictor_sd**2 / 2))
    assert (found.rate_mean.units, found.z.units) == ("ha-1", "m")
    with pytest.raises(InputError, match="per unit of it"):
        per_unit.effect("z", at={"w": 2})
    offset = ds.lgm.fit(
        "count ~ z + offset(np.log(w))", "poisson", [], coefficient_prior=PRIOR, method="laplace"
    )
    assert_same(offset.effect("z", at={"w": 1}), found, "rate")
    assert_allclose(offset.effect("z").rate_mean, TABLE.w.median() * found.rate_mean, rtol=1e-6)


@pytest.mark.parametrize("method", ["ep", "nested"])
def test_the_familys_scale_is_that_of_the_mixture(method):
    latent = [xlgm.IID("group"), xlgm.Matern(**FIELD)]
    post = on_plane(TABLE).lgm.fit("positive ~ z", xlgm.Binomial("examined"), latent, method=method)
    found = post.effect("z", values=[-1, 0, 2])
    assert_allclose(found.prevalence_quantile, special.expit(found.predictor_quantile))
    assert_same(found, predicted(post, found, "fixed"), "prevalence")


def test_weights_count_as_repeated_rows():
    table = TABLE.assign(times=np.where(TABLE.w > 2.5, 6, 1) + 9 * (TABLE.group == "c"))
    weighted = fit("value ~ z + w + group", table=table, weights="times").effect("z")
    repeated = fit("value ~ z + w + group", table=table.loc[table.index.repeat(table.times)]).effect("z")
    assert weighted.w > TABLE.w.median() and weighted.group == "c"
    xr.testing.assert_allclose(weighted, repeated)


def test_a_non_linear_term():
    curve = xlgm.NonLinear(lambda w, top: top * w / (1 + w), {"top": PRIOR})
    found = fit("value ~ z", [xlgm.Matern(**FIELD)], predictor=curve).effect("w")
    assert_same(found, fit("value ~ z + I(w / (1 + w))", [xlgm.Matern(**FIELD)]).effect("w"))


def test_a_function_takes_a_field_as_zero_and_a_series_as_it_is():
    def scaled(w, z, field, series, fixed):
        return fixed + w * field + z * series

    series = {"sd": 0.5, "rho": 0.7, "name": "series"}
    latent = [xlgm.Matern(**FIELD), xlgm.AR1("year", **series)]
    post = fit("value ~ w", latent, predictor=xlgm.NonLinear(scaled))
    linear = fit("value ~ w", [xlgm.Matern(**FIELD, by="w"), xlgm.AR1("year", by="z", **series)])
    for variable in ("w", "z", "year"):
        assert_same(post.effect(variable), linear.effect(variable))
    assert_same(post.effect(component="series"), linear.effect(component="series"), "effect")


def test_a_function_of_the_whole_predictor_is_evaluated_with_no_field():
    whole = xlgm.NonLinear(lambda fixed, field: np.exp(fixed + field))
    table = TABLE.assign(value=np.exp(1.5 + 0.3 * TABLE.value))
    post = fit("value ~ z", [xlgm.Matern(sd=0.3, range=0.4)], table, predictor=whole)
    found, (intercept, slope) = post.effect("z"), post.summary()["mean"]
    assert_allclose(found.predictor_mean, np.exp(intercept + slope * found.z), rtol=1e-4)


def test_a_point_patterns_typical_values_are_the_windows():
    rng = np.random.default_rng(0)
    ds = with_sites(pd.DataFrame({"x": rng.random(200) ** 0.3, "y": rng.random(200)}))
    ds["east"] = ds.x**2 + 0 * ds.people
    post = ds.lgm.fit("~ people + east", xlgm.PointProcess(window=shapely.box(0, 0, 0.9999, 1)), [])
    found = post.effect("people")
    assert found.east == pytest.approx(0.45**2)
    assert_same(found, predicted(post, found, None), "intensity")


def test_polygons_fitted_at_the_cells_have_the_cells_covariates(tmp_path):
    districts = Districts(1, side=10, count=12)
    ds = districts.dataset(cases=districts.counts(), zone=list("abc") * 4)
    ds["slope"] = ds.x + 0 * ds.rain
    latent = [xlgm.Matern(sd=0.8, range=6), xlgm.Nugget(sd=0.1), xlgm.IID("zone", sd=0.2)]
    post = ds.lgm.fit("cases ~ rain + slope", "poisson", latent, population="people")
    found = post.effect("rain")
    assert_allclose(found.rain[[0, -1]], [districts.rain.min(), districts.rain.max()])
    assert_same(found, predicted(post, found, "fixed"), "rate")
    median = np.quantile(districts.rain, 0.5, weights=districts.people, method="inverted_cdf")
    assert post.effect("slope").rain == median
    zones = post.effect(component="zone")
    assert_same(zones, predicted(post, zones, "zone"), "effect", "predictor")
    xr.testing.assert_allclose(xlgm.load(post.save(tmp_path / "fit.nc", grid=False)).effect("rain"), found)


def test_regions():
    districts = Districts(1, side=10, count=12)
    table = {"cases": districts.counts(), "expected": districts.weights.sum(axis=1), "poor": np.arange(12.0)}
    ds = districts.dataset(**table).drop_dims(["x", "y"])
    post = ds.lgm.fit("cases ~ poor", xlgm.Poisson("expected"), integration="mode")
    assert_same(post.effect("poor", values=table["poor"]), post.predict(terms="fixed"), "rate")


def test_two_parts():
    table = TABLE.assign(catch=np.exp(TABLE.value) * (TABLE.positive > 4))
    family = xlgm.Delta("log_normal", formula="~ w")
    post = on_plane(table).lgm.fit("catch ~ z", family, [xlgm.IID("group", sd=0.5)], integration="mode")
    for variable in ("z", "w"):
        found = post.effect(variable, values=[1, 2])
        for quantity in ("presence", "positive", "response"):
            assert_same(found, predicted(post, found, "fixed"), quantity)
    assert found.z == TABLE.z.median()
    found = post.effect(component="positive.group")
    assert_same(found, predicted(post, found, "group"), "effect", "positive_predictor")
    with pytest.raises(InputError, match=r"'presence.group', 'positive.group'"):
        post.effect(component="group")


class TestJoint:
    @pytest.fixture(scope="class")
    @classmethod
    def post(cls):
        others = survey(41, seed=1).assign(z=lambda table: table.z + 3, depth=lambda table: table.x)
        own = [xlgm.Scaled("year", loading=-2), xlgm.Scaled("field", loading=0.5), xlgm.IID("group", sd=0.3)]
        responses = {
            "first": xlgm.Response("value ~ z + w", xlgm.Gaussian(NOISE)),
            "second": xlgm.Response("count ~ z + depth", "poisson", own, data=on_plane(others)),
        }
        return on_plane(TABLE).lgm.fit_joint(
            responses, [xlgm.Matern(**FIELD), xlgm.AR1("year", sd=0.5, rho=0.7)]
        )

    def test_each_response_that_uses_the_variable(self, post):
        found = post.effect("z")
        expected = predicted(post, found, ["fixed", "year"])
        assert_same(found, expected, "first_response")
        assert_same(found, expected, "second_rate")
        assert found.w == TABLE.w.median() and found.z.max() > TABLE.z.max()
        alone = post.effect("depth")
        assert "first_predictor_mean" not in alone and "w" not in alone.coords
        assert_same(alone, post.response("second").effect("depth"), "second_rate", "rate")
        assert post.response("first").effect("z").z.max() == TABLE.z.max()
        with pytest.raises(InputError, match="No response uses both"):
            post.effect("depth", at={"w": 1})

    def test_a_shared_component_has_its_loading_in_a_response(self, post):
        shared = post.effect(component="year")
        assert_same(shared, predicted(post, shared, "year"), "effect", "first_predictor")
        loaded = post.response("second").effect(component="year")
        assert_allclose(loaded.effect_mean, -2 * shared.effect_mean)
        assert_allclose(loaded.effect_sd, 2 * shared.effect_sd)
        own = post.effect(component="second.group")
        assert_same(own, predicted(post, own, "second.group"), "effect", "second_predictor")
        assert_same(own, post.response("second").effect(component="group"), "effect")

    def test_after_loading(self, post, tmp_path):
        again = xlgm.load(post.save(tmp_path / "fit.nc", grid=False))
        xr.testing.assert_allclose(again.effect("z"), post.effect("z"))

    def test_the_two_parts_of_a_response_each_have_a_loading(self):
        table = TABLE.assign(catch=np.exp(TABLE.truth) * (TABLE.positive > 4))
        responses = {
            "first": xlgm.Response("value ~ 1", xlgm.Gaussian(NOISE), [xlgm.Scaled("group", loading=2)]),
            "fish": xlgm.Response("catch ~ z", "delta"),
        }
        post = on_plane(table).lgm.fit_joint(responses, [xlgm.IID("group", sd=0.5)], integration="mode")
        shared, parts = (fit.effect(component="group") for fit in (post, post.response("fish")))
        assert_allclose(post.response("first").effect(component="group").effect_mean, 2 * shared.effect_mean)
        for part in ("presence", "positive"):
            loading = post.summary()["mean"][f"fish.{part}.group.loading"]
            assert_allclose(parts[f"{part}_effect_mean"], loading * shared.effect_mean, rtol=1e-5)
        assert_same(post.effect("z"), post.response("fish").effect("z"), "fish_response", "response")


def test_max_and_smooth(tmp_path):
    rng, ds = np.random.default_rng(0), square().assign_coords(year=np.arange(20))
    ds["kind"] = ds.people // 25
    ds["warmth"] = (
        0.02 * ds.people + 0.1 * ds.year + xr.DataArray(rng.normal(size=(10, 10, 20)), dims=ds.dims)
    )
    latent = {
        "Intercept": [xlgm.Besag(), xlgm.Nugget(), xlgm.IID("kind", sd=0.1)],
        "year": [],
        "log_variance": [],
    }
    options = {"replicates": "year", "covariates": {"Intercept": "~ people"}, "integration": "mode"}
    post = ds.lgm.max_and_smooth("warmth ~ year", "gaussian", latent, **options)
    found, summary = post.effect("people", values=[0, 1]), post.summary()
    assert (
        "status" not in found
        and found.components_at_zero == "Intercept.besag, Intercept.nugget, Intercept.kind"
    )
    assert_allclose(
        found.Intercept_mean, summary["mean"][["Intercept.Intercept", "Intercept.people"]].cumsum()
    )
    assert_allclose(found.Intercept_sd[0], summary.sd["Intercept.Intercept"])
    assert_allclose(found.year_mean, summary["mean"]["year.Intercept"])
    kinds = post.effect(component="kind").sel(kind=ds.kind)
    assert_same(kinds, post.predict(terms="kind"), "effect", "Intercept")
    with pytest.raises(InputError, match="covariate of the Max step"):
        post.effect("year")
    again = xlgm.load(post.save(tmp_path / "fit.nc", grid=False))
    xr.testing.assert_allclose(again.effect("people"), post.effect("people"))


@pytest.mark.parametrize("grid", [True, False])
def test_a_loaded_fit_has_the_same_effects(grid, tmp_path):
    ds = with_sites(TABLE.assign(group=pd.Categorical(TABLE.group, list("edcba"))))
    ds["people"].attrs["units"] = "km-2"
    latent = [xlgm.Matern(**FIELD), xlgm.AR1("year", sd=0.5, rho=0.7)]
    post = ds.lgm.fit("value ~ scale(people) + group + wet", xlgm.Gaussian(NOISE), latent)
    again = xlgm.load(post.save(tmp_path / "fit.nc", grid=grid))
    for arguments in ({"variable": "people"}, {"variable": "group"}, {"component": "year"}):
        xr.testing.assert_allclose(again.effect(**arguments), post.effect(**arguments))
    assert again.effect("people").people.units == "km-2"


@pytest.mark.parametrize(
    ("approximation", "solver"),
    [
        (xlgm.SPDE(), "direct"),
        (xlgm.SPDE(), "iterative"),
        (xlgm.Vecchia(), "auto"),
        (xlgm.FullScale(), "auto"),
    ],
)
@pytest.mark.filterwarnings("ignore:The solver's approximation")
def test_every_solver(approximation, solver):
    def effects(approximation, solver):
        latent = [xlgm.Matern(**FIELD, approximation=approximation), xlgm.IID("group", sd=0.5)]
        post = fit("value ~ z", latent, solver=solver)
        return post.effect("z", values=[0, 1]).predictor_quantile, post.effect(
            component="group"
        ).effect_quantile

    for found, exact in zip(effects(approximation, solver), effects("exact", "auto")):
        assert_allclose(found, exact, atol=0.1)
