import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from xlgm.errors import InputError
from xlgm.geo.crs import as_crs
from xlgm.geo.domains.grid import Grid
from xlgm.geo.polygons import as_window, cell_fractions, contains, read_regions

GLOBE = Grid("lon", "lat", np.arange(5.0, 360, 10), np.arange(85.0, -90, -10), as_crs(4326))


@given(st.integers(0, 10_000), st.booleans(), st.booleans(), st.booleans())
def test_cell_fractions_equal_clipped_areas(seed, flip_x, flip_y, on_boundaries):
    random = np.random.default_rng(seed)
    x, y = np.arange(7) + 0.5, np.cumsum(random.integers(1, 3, 5)) * 1.0
    grid = Grid("x", "y", x[:: 1 - 2 * flip_x], y[:: 1 - 2 * flip_y], None)
    corners = random.uniform(-2, 10, (3, 9, 2))
    tangles = shapely.polygons(corners.round() if on_boundaries else corners)
    shapes = shapely.difference(
        read_regions(tangles, None).geometry.to_numpy(), shapely.box(2.2, 3.1, 4, 4.5)
    )
    (x0, y0), (x1, y1) = (
        np.meshgrid(*(edges[part] for edges in grid.edges)) for part in (np.s_[:-1], np.s_[1:])
    )
    cells = shapely.box(x0, y0, x1, y1).ravel()
    expected = shapely.area(shapely.intersection(shapes[:, None], cells)) / shapely.area(cells)
    assert_allclose(cell_fractions(shapes, grid).toarray(), expected, atol=1e-9)


def test_polygons_off_the_grid_cover_nothing():
    grid = Grid("x", "y", np.arange(3.0), np.arange(3.0), None)
    for shape in (shapely.box(10, 10, 11, 11), shapely.box(-5, 0, -4, 1), shapely.Polygon()):
        assert cell_fractions([shape], grid).nnz == 0


def test_longitude_conventions_need_not_agree():
    across_greenwich = shapely.box(-15, 0, 10, 10)
    assert_allclose(
        cell_fractions([across_greenwich], GLOBE).toarray().reshape(GLOBE.shape)[8, [34, 35, 0]], [0.5, 1, 1]
    )
    assert list(contains(across_greenwich, [350, -10, 20, np.nan], [5] * 4, 4326)) == [
        True,
        True,
        False,
        False,
    ]


def test_a_projected_region_across_the_date_line_stays_small():
    fiji = geopandas.GeoSeries([shapely.box(700_000, 8_000_000, 900_000, 8_200_000)], crs=32760)
    window = as_window(fiji, 4326)
    assert window.area < 4
    assert list(contains(window, [179.5, -179.5, 0], [-17] * 3, 4326)) == [True, True, False]


def test_a_projected_region_round_the_pole_holds_the_pole():
    cap = geopandas.GeoSeries([shapely.Point(0, 0).buffer(1_500_000)], crs=3031)
    assert_allclose(
        cell_fractions(read_regions(cap, 4326).geometry, GLOBE).toarray().reshape(GLOBE.shape)[-1], 1
    )


def test_regions_from_a_file_are_reprojected_and_mended(tmp_path):
    bow_tie = shapely.Polygon([(3, 9), (3.1, 9.1), (3.1, 9), (3, 9.1)])
    geopandas.GeoDataFrame({"name": ["a"]}, geometry=[bow_tie], crs=4326).to_file(tmp_path / "a.gpkg")
    regions = read_regions(tmp_path / "a.gpkg", 32631)
    assert regions.is_valid.all()
    assert regions.crs.to_epsg() == 32631
    assert list(regions.name) == ["a"]
    assert_allclose(regions.area, 10_990 * 11_055 / 2, rtol=1e-3)
    assert read_regions(tmp_path / "a.gpkg", None).total_bounds[0] == 3


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (shapely.Point(1, 2), "must be polygons"),
        (shapely.box(0, 0, 5e5, 1e6), "taken as degrees"),
        (3, "no geometry"),
    ],
)
def test_what_is_no_region_is_explained(source, cause):
    with pytest.raises(InputError, match=cause):
        read_regions(source, 4326)
