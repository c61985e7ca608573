"""Results that are computed rightly and would still mislead, and so get a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import shapely

import xlgm

FIELD = [xlgm.Matern(sd=1, range=0.3)]


@pytest.fixture(scope="module")
def places():
    return pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["x", "y"])


def sites(table):
    return xlgm.from_sites(table, x="x", y="y", crs=None, resolution=0.2)


def test_a_table_of_frequencies_is_scored_by_whole_places(places):
    positive = np.random.default_rng(1).binomial(20, 0.2 + 0.6 * places.x)
    table = pd.concat([places.assign(ill=1, people=positive), places.assign(ill=0, people=20 - positive)])
    post = sites(table.reset_index(drop=True)).lgm.fit("ill ~ 1", "binomial", FIELD, weights="people")
    for score in (post.loo, lambda: post.cross_validate(2)):
        with pytest.warns(xlgm.XlgmWarning, match="table of frequencies"):
            score()
    with warnings.catch_warnings(action="error", category=xlgm.XlgmWarning):
        post.cross_validate(2, blocks=True)
    assert not {finding.topic for finding in post.check().findings} & {"dispersion", "residuals"}


@pytest.mark.parametrize(("sd", "warns"), [(1, False), (12, True)])
def test_a_total_that_one_draw_rules(places, sd, warns):
    post = sites(places.assign(count=np.arange(30) % 3)).lgm.fit(
        "count ~ 1", "poisson", [xlgm.Matern(sd=sd, range=0.05)]
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        post.aggregate(shapely.box(0.1, 0.1, 0.9, 0.9), draws=300)
    assert any("extreme draws" in str(warning.message) for warning in caught) == warns


def test_a_limit_on_the_scale_of_the_logarithms(places):
    ds = sites(places.assign(lead=np.maximum(100 * places.x, 35)))
    with pytest.warns(xlgm.XlgmWarning, match="none is censored"):
        ds.lgm.fit("np.log(lead) ~ 1", xlgm.Censored("gaussian", below=np.log(35)), [])
    post = ds.lgm.fit("np.log(lead) ~ 1", xlgm.Censored("gaussian", below=35), [])
    assert f"of which {(places.x <= 0.35).sum()} are censored" in repr(post)
