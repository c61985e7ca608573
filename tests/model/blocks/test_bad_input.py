"""Mistakes get an error that names the variable, the rows and the way out."""

import numpy as np
import pytest
import xarray as xr
from textbook import on_plane, survey

import xlgm
from xlgm import priors as P

TABLE = survey(30)
BINOMIAL = xlgm.Binomial(trials="examined")


def changed(**cells):
    table = TABLE.astype({"positive": float, "examined": float, "count": float})
    for name, value in cells.items():
        table.loc[[4, 7], name] = value
    return on_plane(table)


@pytest.mark.parametrize(
    ("cells", "formula", "family", "message"),
    [
        ({"positive": 13}, "positive ~ 1", BINOMIAL, r"'positive' has more positives than trials.*\(4, 7\)"),
        (
            {"positive": 0.4},
            "positive ~ 1",
            BINOMIAL,
            r"'positive' must hold whole counts.*\(4, 7\).*proportions",
        ),
        ({"examined": -9}, "positive ~ 1", BINOMIAL, r"'examined' is negative.*\(4, 7\)"),
        ({"examined": np.nan}, "positive ~ 1", BINOMIAL, r"'examined' is missing.*\(4, 7\).*missing='drop'"),
        ({"count": -1}, "count ~ 1", "poisson", r"'count' is negative.*\(4, 7\)"),
        ({"count": 2, "examined": 0}, "count ~ 1", xlgm.Poisson("examined"), r"no exposure.*\(4, 7\)"),
        ({"value": np.inf}, "value ~ 1", "gaussian", r"'value' is not finite.*\(4, 7\)"),
        ({"z": np.nan}, "value ~ z", "gaussian", r"'z' is missing.*\(4, 7\).*missing='drop'"),
        ({"x": np.nan}, "value ~ 1", "gaussian", r"coordinate is missing.*\(4, 7\).*missing='drop'"),
        (
            {"examined": 0},
            "value ~ np.log(examined)",
            "gaussian",
            r"'np.log\(examined\)' is not finite.*\(4, 7\)",
        ),
        ({}, "value ~ zz", "gaussian", r"no variable 'zz'.*Did you mean 'z'"),
        ({}, "value ~ z + (1 | group)", "gaussian", r"xlgm.IID\('group'\)"),
        ({}, "value ~ z | group", "gaussian", r"xlgm.IID\('group'\)"),
        ({}, "value ~ s(z)", "gaussian", r"calls s\(\), which is not defined"),
        ({}, "value ~ I(z - z.mean())", "gaussian", "depends on other rows"),
        ({}, "~ z", "gaussian", "needs a response"),
        ({}, "value + count ~ z", "gaussian", "one response"),
        ({}, "group ~ z", "binomial", "must be one column of numbers"),
        ({}, "value ~ z", "gausian", "Did you mean 'gaussian'"),
        ({}, "value ~ z", xlgm.Poisson, "with the brackets"),
    ],
)
def test_bad_data_and_formulas(cells, formula, family, message):
    with pytest.raises(xlgm.InputError, match=message):
        changed(**cells).lgm.fit(formula, family)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latent": [xlgm.Matern(), xlgm.Exponential()]}, "'field' belongs to two components"),
        ({"latent": ["matern"]}, "list of components"),
        ({"latent": [xlgm.Nugget(ratio=0.4)]}, "exactly one field"),
        ({"coefficient_prior": {"zz": 1}}, "'zz', which is no coefficient"),
        ({"coefficient_prior": P.Gamma(1, 1)}, "Normal or Flat"),
        ({"coefficient_prior": P.MultivariateNormal([0], [[1]])}, "2 coefficients"),
        ({"integration": "gird"}, "Did you mean 'grid'"),
        ({"integration": {"field.sd": [1, 2]}}, "needs grid values for 'field.range'"),
        ({"method": "mcmc"}, "method='mcmc'"),
        ({"missing": "ignore"}, "missing='ignore'"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(xlgm.InputError, match=message):
        on_plane(TABLE).lgm.fit("value ~ z", **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xlgm.Matern(sd=-1), "sd must be a number strictly inside"),
        (lambda: xlgm.Matern(nu=0), "nu must be a positive"),
        (lambda: xlgm.Matern(range=P.Gamma(1, 1, on="variance")), "only for an sd"),
        (lambda: xlgm.Matern(over=xlgm.AR1("year", sd=1)), "give sd, by and name to Matern"),
        (lambda: xlgm.AR1("year", rho=1), "rho"),
        (lambda: xlgm.Nugget(sd=1, ratio=1), "not both"),
        (lambda: xlgm.Poisson(link="logit"), "link"),
        (lambda: P.Uniform(2, 1), "low < high"),
        (lambda: P.PCSd(1, 5), "between 0 and 1"),
    ],
)
def test_bad_declarations(make, message):
    with pytest.raises(xlgm.InputError, match=message):
        make()


def test_collinear_covariates_are_named_under_a_flat_prior_and_fit_under_the_default():
    ds = on_plane(TABLE.assign(twice=2 * TABLE.z + 1e3))
    with pytest.raises(xlgm.InputError, match="'z', 'twice' are collinear"):
        ds.lgm.fit("value ~ year + z + twice", coefficient_prior=P.Flat())
    both, one = (
        ds.lgm.fit(formula).predict("sites").predictor_mean for formula in ("value ~ z + twice", "value ~ z")
    )
    np.testing.assert_allclose(both, one, atol=2e-3)


def test_dropped_and_missing_rows_are_counted_and_change_nothing_else():
    ds = changed(z=np.nan)
    ds["value"][9] = np.nan
    post = ds.lgm.fit("value ~ z", missing="drop")
    assert "27 (left out: 1 with missing response, 2 with missing covariate or coordinate)" in repr(post)
    np.testing.assert_allclose(post.summary(), on_plane(TABLE.drop([4, 7, 9])).lgm.fit("value ~ z").summary())
    assert list(np.flatnonzero(post.predict("sites").predictor_mean.isnull())) == [4, 7]


def test_zero_trials_carry_no_information():
    found = changed(positive=0, examined=0).lgm.fit("positive ~ z", BINOMIAL).summary()
    np.testing.assert_allclose(
        found, on_plane(TABLE.drop([4, 7])).lgm.fit("positive ~ z", BINOMIAL).summary()
    )


def test_a_site_off_the_grid_needs_no_raster_unless_the_formula_does():
    grid = xr.Dataset(
        {"height": (("y", "x"), np.arange(20.0).reshape(5, 4))},
        {"y": np.arange(0.1, 1, 0.2), "x": np.arange(0.1, 0.8, 0.2)},
    )
    ds = grid.lgm.add_sites(TABLE, x="x", y="y")
    with pytest.raises(xlgm.InputError, match=r"'height' is missing.*off the grid"):
        ds.lgm.fit("value ~ height")
    for component in (
        xlgm.Matern(),
        xlgm.Besag(),
        xlgm.Matern(approximation=xlgm.Circulant()),
        xlgm.Matern(approximation=xlgm.SPDE(0.1)),
    ):
        assert np.isfinite(
            ds.lgm.fit("value ~ 1", latent=[component], integration="mode").predict("sites").predictor_sd
        ).all()


def test_an_offset_is_honoured():
    ds = on_plane(TABLE.assign(hours=np.linspace(0.5, 4, 30)))
    options = {"latent": [], "coefficient_prior": P.Flat()}
    offset = ds.lgm.fit("count ~ z + offset(np.log(hours))", "poisson", **options)
    exposure = ds.lgm.fit("count ~ z", xlgm.Poisson(exposure="hours"), **options)
    np.testing.assert_allclose(offset.summary(), exposure.summary(), atol=1e-5)
    np.testing.assert_allclose(
        offset.predict("sites").rate_mean, exposure.predict("sites").rate_mean * ds.hours, rtol=1e-5
    )
