"""Neighbours from outlines: exact tilings against libpysal, and careless ones against what they should be."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from region_layouts import squares, voronoi

from xlgm.geo.contiguity import contiguous_pairs
from xlgm.geo.crs import as_crs


def pairs(shapes, rule="queen", crs=None):
    return set(map(tuple, contiguous_pairs(np.asarray(shapes), as_crs(crs), rule).tolist()))


@pytest.mark.parametrize("rule", ["queen", "rook"])
@pytest.mark.parametrize("shapes", [voronoi(2000), squares(6, 5)], ids=["voronoi", "squares"])
def test_exact_tilings_have_libpysals_neighbours(shapes, rule):
    links = Graph.build_contiguity(geopandas.GeoSeries(shapes), rook=rule == "rook").sparse.tocoo()
    assert pairs(shapes, rule) == {(a, b) for a, b in zip(links.row, links.col) if a < b}


@pytest.mark.parametrize(("rule", "count"), [("queen", 89), ("rook", 49)])
@pytest.mark.parametrize("fault", ["gaps", "overlaps", "jitter"])
def test_slivers_change_no_neighbours(fault, rule, count):
    exact, rng = squares(6, 5), np.random.default_rng(0)
    if fault == "jitter":
        shifts = rng.uniform(-0.002, 0.002, (30, 2))
        careless = shapely.transform(exact, lambda points: points + shifts.repeat(5, axis=0))
    else:
        careless = shapely.buffer(exact, -0.003 if fault == "gaps" else 0.003, join_style="mitre")
    assert len(pairs(exact, rule)) == count
    assert pairs(careless, rule) == pairs(exact, rule)


def test_irregular_polygons_that_no_longer_touch_keep_their_neighbours():
    exact = voronoi(200)
    assert pairs(exact) <= pairs(shapely.buffer(exact, -1e-5))
    assert len(pairs(shapely.buffer(exact, -1e-5)) - pairs(exact)) <= 1


@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_awkward_layouts(rule):
    box = shapely.box
    assert pairs([box(0, 0, 1, 1), box(1.1, 0, 2, 1)], rule) == set()
    assert pairs([box(0, 0, 2, 1), box(0.5, 1, 1.5, 2)], rule) == {(0, 1)}
    assert pairs([box(0, 0, 3, 3), box(1, 1, 2, 2)], rule) == {(0, 1)}
    assert pairs([box(0, 0, 1, 1), box(1, 0, 1.005, 1), box(1.005, 0, 2, 1)], rule) == {(0, 1), (1, 2)}
    assert pairs([box(170, 0, 180, 9), box(-180, 0, -170, 9), box(0, 0, 9, 9)], rule, 4326) == {(0, 1)}
    assert pairs([box(0, 0, 1, 1)], rule) == set()


def test_scotland_has_the_published_pairs(data):
    scotland = geopandas.read_file(data / "scotland_lip.geojson")
    found = {frozenset(scotland.name[list(pair)]) for pair in pairs(scotland.geometry)}
    assert found == set(map(frozenset, pd.read_csv(data / "answers" / "bym2_scotland_edges.csv").values))


def test_madagascars_slivers_leave_three_islands(data):
    districts = geopandas.read_file(data / "madagascar_malaria.geojson")
    linked = np.unique(list(pairs(districts.make_valid(), crs=4326)))
    assert set(districts.district.drop(linked)) == {"Sainte Marie", "Nosy-Be", "Fianarantsoa I"}
