"""The geometry of curvilinear grids, against pyproj and shapely, and how files' coordinates are read."""

import pickle

import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from curvilinear_grids import (
    ARCTIC,
    LAMBERT,
    PACIFIC,
    SPHERE,
    as_dataset,
    axes,
    projected,
    swath,
    tilted_globe,
    to_degrees,
    with_halo,
    wrf,
)
from numpy.testing import assert_allclose, assert_array_equal

import xlgm
from xlgm import InputError
from xlgm.geo.domains import Curvilinear, Grid, find_raster
from xlgm.geo.polygons import read_regions

RANDOM = np.random.default_rng


def flat_cells(grid, x, y):
    row, column, inside = grid.cell_of(x, y)
    return np.where(inside, row * grid.shape[1] + column, -1)


@pytest.mark.parametrize(
    ("crs", "shape"), [(LAMBERT, (10, 12)), (PACIFIC, (10, 12)), (ARCTIC, (10, 12)), (ARCTIC, (9, 11))]
)
def test_a_projected_grid_given_in_degrees_has_the_cells_of_its_projection(crs, shape):
    grid, (x_axis, y_axis) = find_raster(projected(crs, shape)), axes(shape, 3e4)
    x, y = RANDOM(0).uniform(-2.2e5, 2.2e5, (2, 5000))
    column, row = (x - x_axis[0]) / 3e4 + 0.5, (y - y_axis[0]) / 3e4 + 0.5
    clear = (np.abs(column - column.round()) > 0.002) & (np.abs(row - row.round()) > 0.002)
    inside = (column > 0) & (column < shape[1]) & (row > 0) & (row < shape[0])
    expected = np.where(inside, row // 1 * shape[1] + column // 1, -1)
    assert_array_equal(flat_cells(grid, *to_degrees(crs, x, y))[clear], expected[clear])

    boxes = [shapely.box(x - 1.5e4, y - 1.5e4, x + 1.5e4, y + 1.5e4) for y in y_axis for x in x_axis]
    areas = [SPHERE.polygon_area_perimeter(*to_degrees(crs, *box.exterior.xy))[0] / 1e6 for box in boxes]
    assert_allclose(grid.cell_areas().ravel(), areas, rtol=5e-4)
    assert_allclose(grid.cell_areas_in(pyproj.CRS(crs)), 9e8, rtol=5e-4)

    import geopandas

    ring = shapely.Point(1e4, -2e4).buffer(1.05e5, 200).difference(shapely.box(4e4, 1e4, 6e4, 3e4))
    shapes = read_regions(geopandas.GeoSeries([ring], crs=crs), 4326).geometry.to_numpy()
    fractions = grid.fractions(shapes)
    shares = shapely.area(shapely.intersection(boxes, ring)) / 9e8
    assert_allclose(fractions.toarray()[0], shares, atol=0.003)
    assert_allclose(grid.shares_on_grid(shapes, fractions), 1, rtol=1e-3)


def test_a_rotated_raster_has_exact_cells_however_long_and_sheared():
    column, row = np.meshgrid(np.arange(30.0), np.arange(20.0))
    matrix = np.array([[200.0, 40], [90, 25]])
    x, y = np.tensordot(matrix, [column, row], 1) + np.array([5e5, 4e6])[:, None, None]
    ds = xr.Dataset(coords={"x": (("j", "i"), x), "y": (("j", "i"), y)}, attrs={"crs": "EPSG:32632"})
    grid, index = find_raster(ds), RANDOM(1).uniform(-3, 32, (2, 3000))
    inside = (index > -0.5).all(axis=0) & (index[0] < 29.5) & (index[1] < 19.5)
    expected = np.where(inside, index[1].round() * 30 + index[0].round(), -1)
    assert_array_equal(flat_cells(grid, *(matrix @ index + [[5e5], [4e6]])), expected)
    assert_allclose(grid.cell_areas(), np.linalg.det(matrix))
    assert grid.crs.to_epsg() == 32632


def test_cells_of_very_different_sizes_are_all_found():
    edges = np.r_[0, np.cumsum(1.3 ** np.arange(25))]
    u, v = np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 2)
    grid = find_raster(xr.Dataset(coords={"x": (("j", "i"), u - v), "y": (("j", "i"), u + v)}))
    straight = Grid("x", "y", u[0], v[:, 0], None)
    u, v = np.exp(RANDOM(2).uniform(-2, 8.5, (2, 4000))) - 1
    assert_array_equal(flat_cells(grid, u - v, u + v), flat_cells(straight, u, v))


@pytest.mark.parametrize("transposed", [False, True])
def test_a_periodic_ocean_grid_counts_its_halo_once(transposed):
    ds = as_dataset(
        *(with_halo(plane).astype("f4") for plane in tilted_globe(36, 72)), ("nav_lon", "nav_lat")
    )
    grid = find_raster(ds.transpose() if transposed else ds)
    areas = grid.cell_areas().T if transposed else grid.cell_areas()
    assert not areas[:, [0, -1]].any()
    assert_allclose(areas.sum(), 4 * np.pi * 6371.0088**2 * np.sin(np.radians(80)), rtol=1e-3)
    lon, lat = grid.centres()
    originals = grid.originals()
    assert_array_equal(
        flat_cells(grid, lon - 360, lat), np.where(originals < 0, np.arange(grid.size), originals)
    )
    lattice = grid.lattice_for(lon, lat, "Besag")
    assert lattice.wraps and lattice.shape == (36, 72)
    assert_array_equal(flat_cells(lattice, *lattice.centres()), np.arange(lattice.size))
    world = grid.fractions(np.array([shapely.box(-180, -90, 180, 90)])).toarray().ravel()
    assert_allclose(world, originals < 0, atol=1e-9)


def test_the_fold_of_a_tripolar_grid_is_counted_once():
    # Confocal ellipses round the pole, which close in on the line between the grid's two poles.
    angle, size = np.meshgrid((np.arange(40) + 0.5) * np.pi / 20, (np.arange(12)[::-1] - 0.5) * 0.08)
    x, y = 1e6 * np.cosh(size) * np.cos(angle), 1e6 * np.sinh(size) * np.sin(angle)
    grid = find_raster(as_dataset(*map(with_halo, to_degrees(ARCTIC, x, y))))
    assert not grid.cell_areas()[-1].any()
    assert_allclose(grid.cell_areas().sum(), np.pi * 1e6 * np.cosh(0.88) * np.sinh(0.88), rtol=0.015)


@pytest.mark.parametrize("code", [np.nan, 0.0, -1.0, -999.0, 1e20])
def test_land_without_coordinates_leaves_the_other_cells_as_they_are(code):
    ds, land = projected(PACIFIC, (20, 24)), RANDOM(3).random((20, 24)) < 0.2
    land[4:9, 5:12] = land[0, 0] = True
    land[6, 8] = False
    intact, grid = find_raster(ds), find_raster(as_dataset(*np.where(land, code, [ds.lon, ds.lat])))
    assert_allclose(grid.cell_areas(), np.where(land, 0, intact.cell_areas()), rtol=2e-3)
    assert_array_equal(flat_cells(grid, *intact.centres()), np.where(land.ravel(), -1, np.arange(480)))
    assert not grid.cell_of(0, 0)[2]


def test_a_cell_that_is_truly_at_the_origin_is_kept():
    column, row = np.meshgrid(np.arange(-3.0, 4), np.arange(-3.0, 4))
    assert_allclose(find_raster(as_dataset(2 * column - row, row)).cell_areas(), 2 * 111.2**2, rtol=0.01)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0], [0, 1, 3, 2]])
def test_stated_bounds_are_the_cells(order):
    ds, (x, y) = projected(PACIFIC), np.meshgrid(*axes((10, 12), 3e4))
    offsets = 1e4 * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    lon, lat = to_degrees(PACIFIC, x[..., None] + offsets[0], y[..., None] + offsets[1])
    areas = [
        SPHERE.polygon_area_perimeter(*ring)[0] / 1e6 for ring in zip(lon.reshape(-1, 4), lat.reshape(-1, 4))
    ]
    for name, vertices in (("lon", lon % 360), ("lat", lat)):
        ds[f"{name}_edges"] = ("j", "i", "vertex"), vertices[..., order], ds[name].attrs
        ds[name].attrs["bounds"] = f"{name}_edges"
    grid = find_raster(ds)
    with pytest.warns(xlgm.XlgmWarning, match=r"cover 44% of the ground.*thinned.*lon_edges"):
        assert_allclose(grid.cell_areas().ravel(), areas, rtol=1e-7)
    assert not grid.cell_of(*to_degrees(PACIFIC, x + 1.2e4, y))[2].any()


@pytest.mark.parametrize("transposed", [False, True])
def test_overlapping_scans_tile_the_swath(transposed):
    x, y = swath()
    ds = as_dataset(*to_degrees(PACIFIC, x, y))
    grid = find_raster(ds.transpose() if transposed else ds)
    assert_array_equal(flat_cells(grid, *grid.centres()), np.arange(grid.size))
    box = shapely.segmentize(shapely.box(-2.9e4, 5e3, 2.9e4, 4.5e4), 1e3)
    shape = shapely.transform(box, lambda xy: np.column_stack(to_degrees(PACIFIC, *xy.T)))
    assert_allclose(grid.fractions(np.array([shape])) @ grid.cell_areas().ravel(), 58 * 40, rtol=1e-3)
    x, y = RANDOM(4).uniform([-2.9e4, 5e3], [2.9e4, 4.5e4], (2000, 2)).T
    cells = flat_cells(grid, *to_degrees(PACIFIC, x, y))
    assert cells.min() >= 0
    assert SPHERE.inv(*grid.centres_at(cells), *to_degrees(PACIFIC, x, y))[2].max() < 1600


def test_the_gap_between_two_granules_is_off_the_grid():
    grid = find_raster(projected(PACIFIC, (30, 6)).isel(j=np.r_[:8, 22:30]))
    assert_allclose(grid.cell_areas(), 900, rtol=2e-3)
    assert not grid.cell_of(179, 50)[2]


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("halo", [False, True])
@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize(("east", "west"), [(9, 7), (1, 70), (70, 1)])
def test_a_region_across_the_seam_has_the_cells_of_the_globe(east, west, tilted, halo, transposed):
    planes = tilted_globe(80, 360) if tilted else np.meshgrid(73.5 + np.arange(360), np.arange(80) - 39.5)
    globe = as_dataset(*(plane[30:45] for plane in planes))
    columns = np.r_[[359] * halo, :east, 360 - west : 360, [0] * halo].astype(int)
    region = globe.isel(i=columns)
    grid = find_raster(region.transpose() if transposed else region)
    expected = find_raster(globe.isel(i=np.r_[-west:east]))
    assert_allclose(grid.cell_areas().sum(), expected.cell_areas().sum(), rtol=1e-3)
    near = np.array(find_raster(globe).centres()) + RANDOM(6).uniform(-0.2, 0.2, (2, 5400))
    cells, expected_cells = flat_cells(grid, *near), flat_cells(expected, *near)
    assert_array_equal(cells >= 0, expected_cells >= 0)
    x, y = grid.centres_at(cells[cells >= 0])
    assert SPHERE.inv(x, y, *expected.centres_at(expected_cells[cells >= 0]))[2].max() < 1

    lattice = grid.lattice_for(x, y, "Besag")
    assert not lattice.wraps and lattice.shape == expected.shape
    assert SPHERE.inv(*lattice.centres(), *expected.centres())[2].max() < 1
    assert_array_equal(flat_cells(lattice, *lattice.centres()), np.arange(lattice.size))


def test_a_block_of_cells_that_was_moved_leaves_its_neighbours_their_size():
    x, y = np.meshgrid(*axes((20, 24), 3e4))
    x[6:12, 8:15] += 1.5e6
    grid = find_raster(as_dataset(*to_degrees(PACIFIC, x, y)))
    assert_allclose(grid.cell_areas(), 900, rtol=5e-3)
    assert_array_equal(flat_cells(grid, *to_degrees(PACIFIC, x + 1e4, y - 1e4)).ravel(), np.arange(480))
    assert not grid.cell_of(*to_degrees(PACIFIC, np.array([0, 7e5]), np.array([-3e4, -3e4])))[2].any()


def test_pieces_that_run_in_opposite_directions_are_not_taken_for_scans():
    ds = projected(PACIFIC, (6, 30)).isel(i=np.r_[:8, 29:20:-1])
    grid = find_raster(ds)
    assert_allclose(grid.cell_areas(), 900, rtol=2e-3)
    assert not grid.cell_of(179, 50)[2]
    with pytest.warns(xlgm.XlgmWarning, match="pieces that lie apart along 'i', and Besag"):
        grid.lattice_for(*grid.centres(), "Besag")


@pytest.mark.parametrize("shape", [(1, 6), (6, 1), (2, 2)])
def test_the_smallest_grids(shape):
    assert_allclose(find_raster(projected(PACIFIC, shape, centre=(1e5, 1e5))).cell_areas(), 900, rtol=2e-3)


def test_which_coordinates_make_the_grid():
    ds = projected().assign(depth=lambda ds: ds.lat * 1)
    indices = {"i": ("i", np.arange(12), {"axis": "X"}), "j": ("j", np.arange(10), {"axis": "Y"})}
    bare = ds.drop_attrs()
    stated = ds.assign_coords(crs=((), 0, {"crs_wkt": pyproj.CRS(LAMBERT).to_wkt()}))
    packed = ds.assign_coords(lat=(ds.lat.dims, (1e6 * ds.lat.values).astype("i4"), {"scale_factor": 1e-6}))
    crossed = ds.assign_coords(lat=ds.lat.variable.T)
    for given in (
        ds.depth,
        ds.reset_coords(),
        ds.assign_coords(indices),
        bare,
        stated,
        packed,
        crossed,
        ds.chunk(4),
    ):
        grid = pickle.loads(pickle.dumps(find_raster(given)))
        assert isinstance(grid, Curvilinear) and grid.crs.to_epsg() == 4326
        assert_allclose(grid.centres(), [ds.lon.values.ravel(), ds.lat.values.ravel()], atol=2e-6)


def test_other_names_need_cf_attributes():
    ds = projected().rename(lon="lon_rho", lat="lat_rho").drop_attrs()
    assert find_raster(ds) is None
    ds.lon_rho.attrs["units"], ds.lat_rho.attrs["units"] = "degree_east", "degree_north"
    assert find_raster(ds).coordinate_names == ("lon_rho", "lat_rho")


def test_one_dimensional_coordinates_with_a_crs_or_a_unit_stay_regular():
    x, y = axes((10, 12), 3e4)
    ds = projected(dims=("y", "x")).assign_coords(x=x, y=y)
    in_metres = ds.assign_coords(x=("x", x, {"units": "m"}))
    for given in (ds.assign_attrs(crs=LAMBERT), in_metres, ds.reset_coords()):
        assert isinstance(find_raster(given), Grid)
    with pytest.warns(xlgm.XlgmWarning, match="drop_vars"):
        find_raster(ds.assign_coords(x=np.arange(12), y=np.arange(10)).assign_attrs(crs="EPSG:4326"))


def test_of_staggered_grids_the_variables_choose():
    ds = wrf()
    assert find_raster(ds).coordinate_names == ("XLONG", "XLAT")
    assert find_raster(ds.drop_vars("T2")).coordinate_names == ("XLONG_U", "XLAT_U")
    both = xr.merge(
        [projected(names=("TLONG", "TLAT")), projected(centre=(1e4, 1e4), names=("ULONG", "ULAT"))]
    )
    both["speed"] = ("j", "i"), np.ones((10, 12))
    with pytest.raises(InputError, match=r"not clear which grid.*TLONG.*ULONG.*drop_vars"):
        find_raster(both)
    both.speed.encoding["coordinates"] = "ULONG ULAT time"
    assert find_raster(both).coordinate_names == ("ULONG", "ULAT")
    with pytest.raises(InputError, match="not clear which grid"):
        both.assign(doubled=(("j", "i"), 2 * both.speed.values)).lgm.fit("doubled ~ 1")


def test_coordinates_that_make_no_grid_are_refused():
    ds = wrf()
    with pytest.raises(InputError, match=r"vary along 'Time'.*isel\(Time=0\)"):
        find_raster(ds.assign_coords(XLAT=ds.XLAT.variable + xr.Variable("Time", np.arange(8) == 5)))
    with pytest.raises(InputError, match="swapped"):
        find_raster(as_dataset(ds.XLAT[0].values, ds.XLONG[0].values - 5)).centres()
    with pytest.raises(InputError, match=r"only repeat along 'Time'.*stations"):
        find_raster(ds[["T2"]].isel(south_north=0))
    scattered = as_dataset(*RANDOM(5).uniform(0, 10, (2, 8, 9)))
    with pytest.raises(InputError, match=r"make no cells.*stack"):
        find_raster(scattered).cell_areas()
    assert find_raster(scattered.stack(site=("j", "i")).reset_index("site")) is None
