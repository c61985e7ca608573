"""Whatever a stored fit's manifest holds, loading gives a posterior or an XlgmError."""

import json
import shutil
import warnings
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xlgm

STORED = Path(__file__).parent / "stored"
NAMES = ["format-1-fit.nc", "format-1-lattice.nc", "format-1-smooth.nc", "dialect-1-fit.nc"]
NAMES += ["format-3/non-linear.nc", "format-3/lattice.nc", "format-3/smooth.nc"]


def manifest_of(name):
    with h5py.File(STORED / name) as file:
        return file["manifest"][...].tobytes().decode()


def with_manifest(name, text, folder):
    path = shutil.copy(STORED / name, folder / "changed.nc")
    with h5py.File(path, "r+") as file:
        del file["manifest"]
    with h5netcdf.File(path, "r+") as file:
        file.dimensions["characters"] = len(text)
        file.create_variable("manifest", ("characters",), data=np.frombuffer(text.encode(), np.uint8))
    return path


def slots(node):
    """Every container in a JSON tree, with each of its keys or positions."""
    for key in list(node) if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from slots(node[key])


def test_an_unchanged_manifest_loads(tmp_path):
    assert len(xlgm.load(with_manifest(NAMES[0], manifest_of(NAMES[0]), tmp_path)).summary())


REMOVED = object()
VALUES = [
    REMOVED,
    None,
    True,
    0,
    -1,
    3,
    10**6,
    10**30,
    1e-9,
    1e300,
    np.nan,
    "",
    "x",
    "|O",
    [],
    [[]],
    {},
    {"tuple": []},
    {"kind": "tuple", "items": []},
    {"kind": "part"},
]


@settings(max_examples=140)
@given(st.sampled_from(NAMES), st.randoms(use_true_random=True), st.sampled_from(VALUES))
def test_any_change_gives_a_posterior_or_an_error_of_xlgm(tmp_path_factory, name, random, value):
    tree = json.loads(manifest_of(name))
    node, key = random.choice(list(slots(tree)))
    if value is REMOVED:
        del node[key]
    else:
        node[key] = value
    path = with_manifest(name, json.dumps(tree), tmp_path_factory.getbasetemp())
    try:
        with warnings.catch_warnings(action="ignore"):
            assert isinstance(xlgm.load(path), xlgm.Posterior)
    except xlgm.XlgmError:
        pass


@pytest.mark.parametrize(
    "text",
    [
        "[" * 100_000,
        "9" * 5000,
        "null",
        '{"time": ["datetime64[ns]", 1e400]}',
        '{"cftime": ["360_day", 99999999999999999999, 1, 1]}',
        '{"array": {"dtype": "(99999,99999)f8", "shape": [1], "values": [1]}}',
    ],
    ids=["deep", "long number", "empty", "time", "calendar", "dtype"],
)
def test_a_strange_manifest_is_called_damaged(text, tmp_path):
    with pytest.raises(xlgm.InputError, match="damaged"):
        xlgm.load(with_manifest(NAMES[0], text, tmp_path))


def array(**entries):
    return {
        "kind": "array",
        "dtype": "<f8",
        "shape": [1],
        "variable": None,
        "values": [1],
        "labels": None,
    } | entries


@pytest.mark.parametrize(
    "tree",
    [None, {}, {"kind": "fit"}, array(dtype="(99999,99999)f8"), {"kind": "geometry", "wkb": "0103"}],
    ids=["empty", "no kind", "no keys", "dtype", "geometry"],
)
def test_a_strange_manifest_of_format_3_is_called_damaged(tree, tmp_path):
    with pytest.raises(xlgm.InputError, match="damaged"):
        xlgm.load(with_manifest("format-3/ep.nc", json.dumps(tree), tmp_path))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"component_exponential"', '"component_spline"'),
        ('"anisotropy": false', '"anisotropy": false, "barrier": null'),
        ('"kind": "fit"', '"kind": "fit", "tiles": 4'),
        ('"name": "direct"', '"name": "unheard of"'),
        ('"dialect": 2', '"dialect": 99'),
        ('"link": "logit"', '"link": "unheard of"'),
    ],
)
def test_what_a_later_release_may_add_is_refused(old, new, tmp_path):
    text = manifest_of("format-3/ep.nc")
    assert old in text
    with pytest.raises(xlgm.InputError, match=r"from a later xlgm.*Upgrade"):
        xlgm.load(with_manifest("format-3/ep.nc", text.replace(old, new), tmp_path))


@pytest.mark.parametrize(
    ("name", "tree"),
    [
        (NAMES[0], {"array": {"dtype": "<f8", "shape": [10**13], "name": "huge"}}),
        ("format-3/ep.nc", array(shape=[10**13], variable="huge", values=None)),
    ],
)
def test_arrays_that_would_not_fit_in_memory_are_refused_unread(name, tree, tmp_path):
    with h5netcdf.File(path := with_manifest(name, json.dumps(tree), tmp_path), "r+") as file:
        file.dimensions["long"] = 10**13
        file.create_variable("huge", ("long",), float, chunks=(1024,))
    with pytest.raises(xlgm.TooLargeError, match="GB is available"):
        xlgm.load(path)


def test_a_huge_power_in_a_stored_formula_is_refused(tmp_path):
    text = manifest_of("dialect-1-fit.nc").replace("I(age^2)", "I(age + 9**9**9)")
    with pytest.raises(xlgm.TooLargeError, match=r"limit of 1\.8e308"):
        xlgm.load(with_manifest("dialect-1-fit.nc", text, tmp_path))
