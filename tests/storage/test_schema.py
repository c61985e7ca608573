"""Format 3 is what docs/stored-format.md says, and has room for the models to come."""

import json
import re
from dataclasses import dataclass, fields, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import shapely
import xarray as xr
from storage import write_stored
from storage.write_stored import KNOWN_SD, survey

import xlgm
from xlgm.geo.domains import Domain
from xlgm.geo.domains.base import DOMAIN_CLASSES
from xlgm.inference.theta.result import Trouble
from xlgm.model import approximations, components, families, priors
from xlgm.storage import container
from xlgm.storage.declarations import DECLARATIONS, KIND_OF_CLASS
from xlgm.storage.format_3 import SCHEMA
from xlgm.storage.record import OPTIONAL_KEYS, Record

pytestmark = pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
PAGE = Path(__file__).parents[2] / "docs" / "stored-format.md"


def table_rows(heading):
    """The quoted names in each cell of each row of the tables under a heading."""
    section = PAGE.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("| ")]
    return [[re.findall(r"`(\w+)`", cell) for cell in line.split("|")[1:]] for line in lines]


def documented_schema():
    schema, kinds = {}, []
    for named, keys, *_ in table_rows("Kinds"):
        kinds = named or kinds
        for kind in kinds:
            schema.setdefault(kind, set()).update(keys)
    return schema


def objects_in(node):
    if isinstance(node, dict):
        yield node
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from objects_in(child)


def test_the_page_lists_the_kinds_and_keys_that_the_reader_knows():
    assert documented_schema() == SCHEMA


@pytest.mark.parametrize("name", write_stored.ALL_FITS)
def test_new_files_hold_only_what_the_page_lists(name, tmp_path):
    post, schema = write_stored.ALL_FITS[name](), documented_schema()
    with h5py.File(post.save(tmp_path / "fit.nc")) as file:
        manifest = json.loads(file["manifest"][...].tobytes())
    for node in objects_in(manifest):
        keys, listed = set(node) - {"kind"}, schema[node["kind"]]
        assert listed - OPTIONAL_KEYS.get(node["kind"], set()) <= keys <= listed, node["kind"]
        if name not in write_stored.LATER_FITS:  # so that earlier releases open them
            assert not keys & OPTIONAL_KEYS.get(node["kind"], set())


def test_estimates_hold_only_what_the_page_lists():
    estimates, listed = (
        write_stored.estimates(),
        {name for row in table_rows("Max-step estimates") for name in row[0]},
    )
    model = json.loads(estimates.attrs["xlgm_max_step"])
    assert {*estimates.data_vars, *model} <= listed
    assert set(model["design"]) == {name for row in table_rows("A frozen design") for name in row[0]}


def test_every_declaration_has_a_kind_and_every_field_a_key():
    bases = priors.Prior, components.Component, approximations.Approximation, families.Family
    public = [getattr(module, name) for module in (xlgm, xlgm.priors) for name in dir(module)]
    declared = {kind for kind in public if isinstance(kind, type) and issubclass(kind, bases)}
    # A custom family is code, and the estimates hold its name.
    assert declared - {*bases, xlgm.CustomFamily} <= set(KIND_OF_CLASS)
    for kind, stored in DECLARATIONS.items():
        assert sorted(stored.fields.values()) == sorted(field.name for field in fields(stored.make)), kind


@pytest.fixture
def round_trip(tmp_path):
    return lambda record: container.read(container.write(record, tmp_path / "record.nc"), {})


def polygons(count):
    """With a hole, several parts, a height, a repeat and a gap."""
    shapes = shapely.buffer(shapely.points(np.random.default_rng(0).random((count, 2))), 1 / 3)
    shapes[0] = shapes[0].difference(shapes[0].centroid.buffer(0.1))
    shapes[1] = shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(2, 2, 3, np.pi)])
    shapes[2:6] = shapely.force_3d(shapes[2], 7), shapes[0], None, shapely.Polygon()
    return shapes


@pytest.mark.parametrize("count", [6, 300])
def test_a_record_on_polygons_comes_back_exactly(round_trip, count):
    shapes = polygons(count)
    ds = xr.Dataset(
        coords={"geometry": ("region", shapes)}, attrs={"outline": shapes[1], "calendar": "civil"}
    )
    block = Record(
        "block",
        domain=Record("domain_regions", dims=["region"]),
        weights=np.linspace(1, 2, count),
        family=xlgm.PointProcess(window=shapes[0]),
    )
    back = round_trip(Record("fit", datasets=[ds], blocks=[block]))
    (found,), (found_block,) = back["datasets"], back["blocks"]
    assert list(shapely.to_wkb(found.geometry.values)) == list(shapely.to_wkb(shapes))
    assert found.attrs == ds.attrs and found_block["family"].window.wkb == shapes[0].wkb
    assert (found_block["domain"].kind, found_block["domain"]) == ("domain_regions", {"dims": ["region"]})
    np.testing.assert_array_equal(found_block["weights"], block["weights"])


def test_a_fit_keeps_its_datasets_geometries_and_its_troubles(tmp_path):
    post = survey().assign(plot=("site", polygons(40))).lgm.fit("value ~ 1", KNOWN_SD, [])
    trouble = Trouble("One thing. Another.", "Do this. Then that.")
    post = xlgm.Posterior(replace(post._fitted, parts=(post._fitted.parts[0].with_troubles(trouble),)))
    back = xlgm.load(post.save(tmp_path / "fit.nc"))._fitted
    assert list(back.observations.places.ds["plot"].values) == list(polygons(40))
    assert back.troubles == [trouble]


@dataclass(frozen=True, repr=False)
class Noisy(xlgm.Gaussian):
    note: str = ""


def test_a_users_own_class_is_stored_by_name(tmp_path):
    path = survey().lgm.fit("value ~ 1", Noisy(0.3, note="mine"), []).save(tmp_path / "fit.nc")
    with pytest.raises(xlgm.InputError, match="your own class Noisy"):
        xlgm.load(path)
    assert xlgm.load(path, functions={"Noisy": Noisy})._fitted.outcome.family == Noisy(0.3, note="mine")


def test_a_domain_from_outside_the_package_is_found_again(tmp_path):
    @dataclass(frozen=True, eq=False)
    class Transect(Domain):
        metres: np.ndarray
        crs = None
        dims = ("metre",)

        @classmethod
        def find(cls, obj):
            return cls(obj["metre"].values) if "metre" in obj.dims else None

        @property
        def shape(self):
            return self.metres.shape

        def coordinates(self):
            return xr.Variable("metre", self.metres), xr.Variable("metre", 0 * self.metres)

    try:
        ds = xr.Dataset({"value": ("metre", np.sin(np.arange(20.0)))}, {"metre": np.arange(20.0)})
        path = ds.lgm.fit("value ~ 1", KNOWN_SD, [xlgm.Matern(sd=1, range=3)]).save(tmp_path / "fit.nc")
        assert isinstance(xlgm.load(path)._fitted.observations.places.domain, Transect)
    finally:
        DOMAIN_CLASSES.remove(Transect)
    with pytest.raises(xlgm.InputError, match="import it before loading"):
        xlgm.load(path)
