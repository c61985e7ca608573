"""A date in a formula is its decimal year, unless the term uses it as a date."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xlgm
from xlgm.model.dates import decimal_years
from xlgm.model.estimates import read_estimates
from xlgm.model.formula.design import Design
from xlgm.model.formula.parsing import parse_formula
from xlgm.priors import Flat

CALENDARS = [None, "360_day", "noleap", "julian"]


def monthly(calendar, periods=48):
    options = {"calendar": calendar, "use_cftime": True} if calendar else {}
    time = xr.date_range("1999", periods=periods, freq="MS", **options)
    ds = xr.Dataset(coords={"time": time, "y": [0.0, 1.0], "x": [0.0, 1.0, 2.0]})
    noise = np.random.default_rng(0).normal(0, 1e-3, (periods, 2, 3))
    return ds.assign(t=0.3 * (ds.time.dt.decimal_year - 2000) + xr.DataArray(noise, dims=("time", "y", "x")))


@pytest.mark.parametrize("calendar", [*CALENDARS, "all_leap", "standard"])
def test_decimal_years_are_xarrays(calendar):
    options = {"calendar": calendar, "use_cftime": True} if calendar else {}
    time = xr.DataArray(xr.date_range("1895", periods=200, freq="5003h", **options))
    assert_allclose(decimal_years(time.values), time.dt.decimal_year, rtol=0, atol=1e-11)


def test_missing_and_distant_dates():
    dates = np.array(["NaT", "0850-01-01", "3000-07-02T12"], "datetime64[s]")
    assert_allclose(decimal_years(dates), [np.nan, 850, 3000.5])


def season(time):
    return time.dt.month > 6


def since_2000(time):
    return np.maximum(time - 2000, 0)


START = pd.Series(pd.date_range("1999-02-03", periods=30, freq="41D"))
END = START + pd.to_timedelta(np.arange(30) ** 2, "D")
YEAR, END_YEAR = (xr.DataArray(dates.values).dt.decimal_year.values for dates in (START, END))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("start", YEAR),
        ("`end date`", END_YEAR),
        ("I(Q('end date') - 2000)", END_YEAR - 2000),
        ("center(start)", YEAR - YEAR.mean()),
        ("np.sin(2 * np.pi * start)", np.sin(2 * np.pi * YEAR)),
        ("I(start > 2000.5)", YEAR > 2000.5),
        ("I((start - 2000).abs())", abs(YEAR - 2000)),
        ("I(`end date` - start)", END_YEAR - YEAR),
        ("I(start - np.datetime64('2000-01-01'))", YEAR - 2000),
        ("I((start - 2000) * (start.dt.month == 3))", (YEAR - 2000) * (START.dt.month == 3)),
        ("since_2000(start)", np.maximum(YEAR - 2000, 0)),
        ("np.int64(start)", START.astype("int64")),
        ("season(start)", START.dt.month > 6),
        ("I(start.dt.day)", START.dt.day),
        ("I(start == '1999-02-03')", np.arange(30) == 0),
        ("I(start > np.datetime64('2000-06-01'))", START > "2000-06-01"),
        ("I(start.between('2000', '2001'))", START.between("2000", "2001")),
        ("I((`end date` - start).dt.days)", np.arange(30) ** 2),
        ("I((`end date` - start) / np.timedelta64(1, 'D'))", np.arange(30) ** 2),
        ("I((`end date` - start) == np.timedelta64(4, 'D'))", np.arange(30) == 2),
    ],
)
def test_a_term_has_its_value(term, expected):
    columns = {"start": START.values, "end date": END.values}
    design = Design(parse_formula(f"~ {term}", columns), columns, 30, {})
    assert_allclose(design.fitted.matrix[:, 1], np.asarray(expected, float), atol=1e-9)


@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_trend_is_per_year_in_fits_predictions_and_stored_fits(calendar, tmp_path):
    post = monthly(calendar).lgm.fit("t ~ time", latent=[], coefficient_prior=Flat())
    assert post.summary().loc["time", "mean"] == pytest.approx(0.3, abs=1e-3)
    for fit in (post, xlgm.load(post.save(tmp_path / "fit.nc"))):
        assert_allclose(fit.predict(at={"time": "2010-01-01"}).predictor_mean, 3, atol=0.01)
        assert_allclose(fit.predict("sites").predictor_mean, monthly(calendar).t, atol=0.01)
    with pytest.raises(xlgm.InputError, match="held dates"):
        post.predict(at={"time": 2010})


@pytest.mark.parametrize("calendar", CALENDARS[:2])
@pytest.mark.parametrize("terms", ["{}", "poly({}, 2)", "bs({}, df=4)", "scale({})"])
def test_the_max_step_is_that_of_the_decimal_years(calendar, terms):
    ds = monthly(calendar).assign(year=lambda ds: ds.time.dt.decimal_year)
    expected = ds.lgm.maximize("t ~ " + terms.format("year"), replicates="time")
    for data in (ds, ds.chunk(x=2)):
        found = data.lgm.maximize("t ~ " + terms.format("time"), replicates="time")
        assert_allclose(found.estimate, expected.estimate, atol=1e-8)
    rows = read_estimates(expected).design({"year": np.array([2001.0])}, 1)[0]
    assert_allclose(read_estimates(found).design({"time": np.array(["2001-01-01"])}, 1)[0], rows)


@pytest.mark.parametrize("calendar", CALENDARS[:2])
def test_a_smoothed_trend_predicts_at_a_date(calendar, tmp_path):
    post = monthly(calendar).lgm.max_and_smooth("t ~ time", replicates="time", integration="mode")
    for fit in (post, xlgm.load(post.save(tmp_path / "fit.nc"))):
        maps = fit.predict(observation=True, at={"time": "2010-01-01"})
        assert_allclose(maps.time_mean, 0.3, atol=1e-3)
        assert_allclose(maps.observation_mean, 3, atol=0.01)


@pytest.mark.parametrize("calendar", CALENDARS[:2])
def test_factors_of_dates(calendar, tmp_path):
    ds = monthly(calendar, 14)
    for term, count in (("C(time)", 14), ("C(time.dt.month)", 12)):
        post = ds.lgm.fit(f"t ~ {term}", latent=[], coefficient_prior=Flat())
        assert len(post.summary()) == count + 1
        found = xlgm.load(post.save(tmp_path / "fit.nc")).predict(at={"time": "1999-05-01"})
        assert_allclose(found.predictor_mean, float(ds.t[4].mean()), atol=1e-6)
    assert ds.lgm.maximize("t ~ C(time.dt.year)", replicates="time").sizes["parameter"] == 3


@pytest.mark.parametrize("calendar", CALENDARS[:2])
def test_a_date_is_compared_with_text_in_its_own_calendar(calendar):
    columns = {"time": monthly(calendar).time.values}
    design = Design(parse_formula("~ I(time >= '2000-03')", columns), columns, 48, {})
    assert_allclose(design.fitted.matrix[:, 1], np.arange(48) >= 14)


def test_a_duration_needs_a_unit():
    ds = monthly(None).assign(wait=lambda ds: ds.time - ds.time[0].values)
    with pytest.raises(xlgm.InputError, match=r"durations.*I\(wait.dt.days\)"):
        ds.lgm.fit("t ~ wait", latent=[])
    slope = ds.lgm.maximize("t ~ I(wait.dt.days)", replicates="time").estimate.isel(parameter=1)
    assert_allclose(slope, 0.3 / 365.25, rtol=0.01)
