"""Any formula gives a design or an XlgmError, and one past a limit is refused before the work is done."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xlgm
from xlgm.model.formula.design import Design, evaluate_response
from xlgm.model.formula.parsing import DIALECT_KEY, parse_formula
from xlgm.model.formula.stored_design import require_harmless
from xlgm.model.places import Places

RNG = np.random.default_rng(0)
COLUMNS = {
    "u": RNG.normal(size=12),
    "n": np.arange(12),
    "a b": RNG.random(12) < 0.5,
    "g": np.resize(np.array(["p", "q", "r"], object), 12),
    "day": np.datetime64("2001-01-01", "us") + np.arange(12) * np.timedelta64(40, "D"),
}
PLACES = Places.of(xr.Dataset({name: ("row", values) for name, values in COLUMNS.items()}))


def evaluate(text, dialect=2):
    formula = parse_formula(text, COLUMNS, scope={DIALECT_KEY: dialect})
    require_harmless(formula)
    columns = {
        name: PLACES.require(name).values for name in (*formula.response_variables, *formula.variables)
    }
    if formula.response_variables:
        evaluate_response(formula, columns)
    return Design(formula, columns, 12, {"g": []})


@pytest.mark.parametrize("dialect", [1, 2])
@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        ("I(u * 9**9**9)", "1.8e308"),
        ("I(u + abs(9)**int(9)**9)", "1.8e308"),
        ("I(u + (1 << 10**12))", "1.8e308"),
        ("I(g == 'p' * 10**12)", "20,000 elements"),
        ("np.isin(n, [[1] * 20000] * 20000)", "20,000 elements"),
        ("poly(u, 10**9)", "2,000"),
        ("poly(u, degree=50000, raw=True)", "2,000"),
        ("bs(u, df=10**9)", "2,000"),
        ("bs(u, degree=1500)", "20"),
        ("cc(u, 10**6)", "2,000"),
        ("hashed(g, levels=10**9)", "2,000"),
        ("poly(u, 9):poly(n, 9):bs(u, df=30)", "2,000"),
        ("u**999999999999", "100"),
        ("u^(999999999999 + 1)", "100"),
        ("(u + n + g)**30", "20,000 terms"),
        pytest.param("I(" + "+".join(["u"] * 4000) + ")", "250", id="long term"),
        pytest.param("I(" + "-" * 9000 + "u)", "250", id="deep term"),
        pytest.param("+".join(f"v{index}" for index in range(2500)), "2,000", id="long sum"),
        pytest.param("/".join(f"v{index}" for index in range(1500)), "100", id="long nesting"),
        pytest.param(":".join(f"C(n > {index})" for index in range(30)), "10", id="many factors"),
        pytest.param(":".join(f"C(n > {index})" for index in range(10)), "256", id="no margins"),
        pytest.param("u" + " " * 20_000, "20,000", id="long text"),
    ],
)
def test_a_formula_past_a_limit_is_refused_with_that_limit(terms, limit, dialect):
    with pytest.raises(xlgm.TooLargeError, match=f"(limit of|limit is|more than) {limit}"):
        evaluate(f"~ {terms}", dialect)


@pytest.mark.parametrize("operator", ["+", "*"])
def test_a_term_within_the_limit_is_computed(operator):
    design = evaluate("~ I(" + operator.join(["u"] * 220) + ")")
    expected = 220 * COLUMNS["u"] if operator == "+" else COLUMNS["u"] ** 220
    np.testing.assert_allclose(design.fitted.matrix[:, 1], expected)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_under_a_memory_cap_large_designs_and_responses_are_refused():
    code = """
import resource, dask.array, numpy as np, xarray as xr, xlgm
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
rows, axis = np.arange(400_000), np.arange(40_000.0)
ds = xr.Dataset({name: ("row", rows % count) for name, count in dict(v=7, g=1900, h=23, k=19, m=11).items()})
lazy = xr.Dataset({"v": (("y", "x"), dask.array.ones((40_000, 40_000)))}, {"y": axis, "x": axis})
for data, formula in (
    (ds.isel(row=slice(9000)), "v ~ C(g) * C(h)"),
    (ds, "v ~ C(g)"),
    (ds, "v ~ C(h):C(k):bs(m, df=4)"),
    (lazy, "v ~ x"),
    (lazy.isel(x=slice(5000), y=slice(5000)), "v ~ 1"),
):
    try:
        data.lgm.fit(formula, latent=[])
    except xlgm.TooLargeError as error:
        print(error)
"""
    crossed, *others = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert "limit of 2,000" in crossed
    assert ["GB is available" in line for line in others] == [True] * 4


NAMES = [
    "u",
    "n",
    "`a b`",
    "g",
    "day",
    "absent",
    "np",
    "0",
    "1",
    "2",
    "-1",
    "2.5",
    "9",
    "10**9",
    "'p'",
    "None",
]
FUNCTIONS = [
    "I",
    "C",
    "Q",
    "poly",
    "bs",
    "cc",
    "cr",
    "scale",
    "center",
    "offset",
    "hashed",
    "lag",
    "np.log",
    "abs",
]
OPERATORS = ["+", "-", "*", "/", ":", "**", "^", "|", "%", "<<", ">", "==", "&", " in "]
EXPRESSIONS = st.recursive(
    st.sampled_from(NAMES),
    lambda inner: st.one_of(
        st.builds("{}{}{}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), st.lists(inner, max_size=3).map(", ".join)),
        st.builds(str.format, st.sampled_from(["({})", "[{}]", "{{{}}}", "-{}", "{}.dt.year"]), inner),
    ),
    max_leaves=6,
)
PIECES = st.lists(st.sampled_from([*NAMES, *FUNCTIONS, *OPERATORS, *"~()[]{}`'\",. \n\\\0é"]), max_size=12)
FORMULAS = st.one_of(
    st.builds("~ {}".format, EXPRESSIONS),
    st.builds("{} ~ u".format, EXPRESSIONS),
    PIECES.map("".join),
    st.text(max_size=12),
)


@settings(max_examples=400)
@given(FORMULAS, st.sampled_from([1, 2]))
def test_any_text_gives_a_design_or_an_error_of_xlgm(text, dialect):
    try:
        with warnings.catch_warnings(action="ignore"):
            design = evaluate(text, dialect)
    except xlgm.XlgmError:
        return
    assert design.fitted.matrix.shape == (12, len(design.names))
