import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from textbook import on_plane, survey

import xlgm
from xlgm.errors import InputError

plt.switch_backend("agg")
TABLE = survey(40).assign(code=lambda table: table.year % 3)


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def post():
    ds = on_plane(TABLE.assign(group=TABLE.group + "$^$"))
    ds["code"].attrs["class_names"] = '{"0": "bare", "1": "grass", "2": "wood"}'
    latent = [xlgm.IID("group", sd=0.5), xlgm.AR1("year", sd=0.3, rho=0.5, replicate="group")]
    return ds.lgm.fit("positive ~ z * C(code)", xlgm.Binomial("examined"), latent)


def ticks(ax):
    return [text.get_text() for text in ax.get_xticklabels()]


def test_a_curve_has_its_band_and_a_rug(post):
    found, ax = post.effect("z"), post.plot.effect("z")
    curve, rug = ax.lines
    assert_allclose(curve.get_xydata().T, [found.z, found.prevalence_mean])
    assert_allclose(rug.get_xdata(), np.sort(TABLE.z))
    assert_allclose(
        np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]), np.unique(found.prevalence_quantile)
    )
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("z", "prevalence", "at code=bare")
    assert TABLE.code.mode()[0] == 0
    own = plt.subplots()[1]
    assert post.plot.effect("z", "predictor", quantiles=(), rug=False, ax=own) is own
    assert len(own.lines) == 1 and not own.collections
    assert post.plot.effect("z", values=[0.5, 0]).get_xlim() == pytest.approx((0, 0.5), abs=0.05)
    with pytest.raises(InputError, match="quantity='rate'"):
        post.plot.effect("z", "rate")


def test_each_value_in_at_has_a_curve(post):
    ax = post.plot.effect("z", at={"code": [0, 2]})
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["code=bare", "code=wood"]
    assert len(post.plot.effect(component="year").get_legend().get_texts()) == 5
    many = post.plot.effect("code", at={"z": np.linspace(0, 1, 20)})
    assert len(many.lines) == 20 and not many.collections


def test_groups_are_ranked_and_classes_keep_their_order(post):
    found = post.effect(component="group")
    found, ax = found.sortby("effect_mean"), post.plot.effect(component="group")
    assert ticks(ax) == list(found.group.values)
    assert_allclose(ax.lines[0].get_ydata(), found.effect_mean)
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], found.effect_quantile.T)
    listed = list(found.group.values[::-1])
    assert ticks(post.plot.effect(component="group", values=listed)) == listed
    assert ticks(post.plot.effect("code")) == ["bare", "grass", "wood"]


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_dates_and_durations(calendar):
    ds = xr.Dataset(
        {"value": ("time", TABLE.value), "wait": ("time", pd.to_timedelta(TABLE.year - 2000, "D"))},
        {"time": xr.date_range("2001-01-01", periods=40, freq="MS", calendar=calendar)},
    )
    post = ds.lgm.fit("value ~ time + I(wait.dt.days)", xlgm.Gaussian(0.3), [])
    assert post.plot.effect("time").get_title() == "at wait=3 days"
    ax = post.plot.effect("wait")
    assert (ax.get_title(), ax.get_xlabel()) == ("at time=2002-08-01", "wait (days)")


def test_each_response_that_uses_the_variable_has_a_panel():
    responses = {
        "a": xlgm.Response("value ~ z", xlgm.Gaussian(0.3)),
        "b": xlgm.Response("count ~ z + x", "poisson"),
    }
    post = on_plane(TABLE).lgm.fit_joint(responses, [xlgm.IID("group", sd=0.5)], integration="mode")
    assert [ax.get_ylabel() for ax in post.plot.effect("z")] == ["a_response", "b_rate"]
    assert post.plot.effect("x").get_ylabel() == "b_rate"


def test_two_finely_spaced_measurements_are_a_surface():
    post = on_plane(TABLE).lgm.fit("value ~ z * x", xlgm.Gaussian(0.3), [])
    at = {"x": np.linspace(0, 1, 50)}
    ax = post.plot.effect("z", at=at)
    assert_allclose(ax.collections[0].get_array(), post.effect("z", at=at).response_mean)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("z", "x")


def test_many_groups_have_labels_only_where_those_show_an_order():
    post = on_plane(TABLE).lgm.fit("value ~ 1", xlgm.Gaussian(0.3), [xlgm.IID("site", sd=1)])
    assert ticks(post.plot.effect(component="site", ax=plt.subplots(figsize=(3, 3))[1])) == []
    assert ticks(post.plot.effect(component="site", values=range(200)))[:2] == ["0", "20"]
