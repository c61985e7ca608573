"""Terms that Python or formulaic would compute otherwise than a statistician reads them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xlgm
from xlgm.model.formula.design import Design
from xlgm.model.formula.parsing import parse_formula
from xlgm.priors import Flat

RNG = np.random.default_rng(0)
COLUMNS = {
    "age": RNG.integers(1, 15, 80),
    "people": RNG.integers(3_000_000_000, 4_000_000_000, 80),
    "other people": RNG.integers(3_000_000_000, 4_000_000_000, 80),
    "wet": RNG.random(80) < 0.5,
    "coded": RNG.integers(0, 2, 80),
    "month": RNG.uniform(0, 12, 80),
    "group": RNG.choice(["a", "b", "c"], 80).astype(object),
}
AGE, PEOPLE, WET, MONTH = (COLUMNS[name] for name in ("age", "people", "wet", "month"))


def design(terms):
    return Design(parse_formula(f"~ {terms}", COLUMNS), COLUMNS, 80, {"group": []})


def table(**columns):
    frame = pd.DataFrame(COLUMNS).assign(x=MONTH, y=AGE, **columns)
    return xlgm.from_sites(frame, x="x", y="y", crs=None)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(wet ^ (age > 5))", WET ^ (AGE > 5)),
        ("I(wet ^ coded)", COLUMNS["coded"] != WET),
        ("I(age**2)", AGE**2),
        ("I(age**-1)", 1 / AGE),
        ("I(people**3)", PEOPLE.astype(float) ** 3),
        ("I(people * people * 2)", 2 * PEOPLE.astype(float) ** 2),
        ("people:`other people`", 1.0 * PEOPLE * COLUMNS["other people"]),
        ("center(`other people` * 2)", 2 * (COLUMNS["other people"] - COLUMNS["other people"].mean())),
        ("I(age % 4)", AGE % 4),
        ("exp10(month)", 10**MONTH),
    ],
)
def test_a_term_has_its_value(term, expected):
    assert_allclose(design(term).fitted.matrix[:, 1], np.asarray(expected, float), rtol=1e-9)


@pytest.mark.parametrize(
    "formula", ["v ~ I(age^2)", "v ~ scale(2 * month^2)", "I(age^2) ~ 1", "v ~ offset(age^coded)"]
)
def test_a_caret_on_numbers_is_refused_with_the_right_spelling(formula):
    ds = table(v=MONTH)
    with pytest.raises(xlgm.InputError, match=r"exclusive or.*'\*\*'"):
        ds.lgm.fit(formula, latent=[])
    with pytest.raises(xlgm.InputError, match=r"exclusive or.*'\*\*'"):
        ds.lgm.maximize(formula, groups="group")


@pytest.mark.parametrize("power", ["age^2", "age ** 2"])
def test_a_power_that_does_nothing_is_named(power):
    with pytest.warns(xlgm.XlgmWarning, match=r"is only age.*I\(age\*\*2\)"):
        assert design(power).names == ["Intercept", "age"]


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("cc(month, df=5)", 5),
        ("0 + cc(month, df=5)", 5),
        ("cr(month, df=4)", 4),
        ("cs(month, knots=[4, 8])", 4),
        ("cc(month, df=5, constraints='center')", 6),
        ("0 + cc(month, df=5) + cr(age, df=3)", 7),
        ("0 + group + cc(month, df=4)", 6),
        ("group * cc(month, df=4)", 12),
        ("age + age:cr(month, df=4)", 5),
    ],
)
def test_cubic_splines_have_full_rank(terms, count):
    matrix = design(terms).fitted.matrix
    assert matrix.shape[1] == np.linalg.matrix_rank(matrix) == count


def test_a_cyclic_spline_is_fitted_under_flat_priors_and_in_the_max_step(tmp_path):
    ds = table(v=3 + np.sin(np.pi * MONTH / 6) + RNG.normal(0, 0.01, 80))
    formula = "v ~ cc(month, df=8, lower_bound=0, upper_bound=12)"
    post = xlgm.load(ds.lgm.fit(formula, latent=[], coefficient_prior=Flat()).save(tmp_path / "fit.nc"))
    found = post.predict(at={"month": [0, 3, 9, 12]}).predictor_mean.isel(x=0, y=0)
    assert_allclose(found, [3, 4, 2, 3], atol=0.02)
    assert_array_equal(ds.lgm.maximize(formula, groups="group").status, 0)


def test_a_polynomial_needs_more_values_than_its_degree():
    with pytest.raises(xlgm.InputError, match="distinct values"):
        design("poly(coded, 2)")


@pytest.fixture
def stored():
    """The folder of fits and estimates that were stored in dialect 1, and what they predicted then."""
    folder = Path(__file__).parents[2] / "storage" / "stored"
    return folder, json.loads((folder / "dialect-1-expected.json").read_text())


AT = {"age": 6, "month": 2.5, "date": "2003-05-17"}


@pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
@pytest.mark.parametrize("name", ["fit", "smooth"])
def test_a_stored_formula_keeps_its_meaning_when_loaded_refitted_and_saved_again(name, stored, tmp_path):
    folder, expected = stored
    post = xlgm.load(folder / f"dialect-1-{name}.nc")
    at = AT if name == "fit" else {"age": 6}
    for fit in (post, xlgm.load(post.save(tmp_path / "again.nc"))):
        found = fit.predict(at=at, observation=True).observation_mean
        assert_allclose(found.values.ravel()[:4], expected[name], rtol=1e-6)
        assert np.isfinite(fit.cross_validate(folds=2).log_density).any()


@pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
def test_stored_estimates_keep_their_meaning(stored):
    folder, expected = stored
    post = xr.load_dataset(folder / "dialect-1-estimates.nc").lgm.smooth(latent=[xlgm.Nugget(sd=1)])
    found = post.predict(at={"age": 6}, observation=True).observation_mean
    assert_allclose(found.values.ravel()[:4], expected["smooth"], rtol=1e-6)
