"""Grids with two-dimensional coordinates, laid out as the models that write them do."""

import numpy as np
import pyproj
import xarray as xr

LAMBERT = "+proj=lcc +lat_1=30 +lat_2=60 +lat_0=45 +lon_0=-100 +R=6371008.8"
PACIFIC = "+proj=laea +lat_0=50 +lon_0=179 +R=6371008.8"
ARCTIC = "+proj=laea +lat_0=90 +lon_0=-45 +R=6371008.8"
SPHERE = pyproj.Geod(a=6371008.8, f=0)


def to_degrees(crs, x, y):
    return pyproj.Proj(crs)(x, y, inverse=True)


def axes(shape, step, centre=(0.0, 0.0)):
    return [step * (np.arange(size) - (size - 1) / 2) + at for size, at in zip(shape[::-1], centre)]


def as_dataset(lon, lat, names=("lon", "lat"), dims=("j", "i")):
    units = {"units": "degrees_east"}, {"units": "degrees_north"}
    return xr.Dataset(coords={name: (dims, *given) for name, *given in zip(names, (lon, lat), units)})


def projected(crs=LAMBERT, shape=(10, 12), step=3e4, centre=(0.0, 0.0), **naming):
    """A grid that is regular in ``crs``, given by its longitudes and latitudes alone."""
    return as_dataset(*to_degrees(crs, *np.meshgrid(*axes(shape, step, centre))), **naming)


def wrf(times=8, shape=(7, 9)):
    """Single precision, coordinates repeated along Time, and the staggered grid of U."""
    ds = xr.Dataset()
    for end, x_dim, columns in (("", "west_east", shape[1]), ("_U", "west_east_stag", shape[1] + 1)):
        names = "XLONG" + end, "XLAT" + end
        grid = projected(shape=(shape[0], columns), centre=(9e5, 0), names=names, dims=("south_north", x_dim))
        ds = ds.assign_coords(
            {name: grid[name].variable.astype("f4").set_dims({"Time": times, **grid.sizes}) for name in names}
        )
    noise = np.random.default_rng(0).normal
    return ds.assign(
        T2=(ds.XLAT.dims, ds.XLAT.values + noise(size=ds.XLAT.shape)),
        U=(ds.XLAT_U.dims, ds.XLAT_U.values + noise(size=ds.XLAT_U.shape)),
    )


def tilted_globe(rows=18, columns=36, shift=0.0):
    """Longitudes and latitudes of a global grid whose poles lie elsewhere, as an ocean model's do."""
    lon, lat = np.meshgrid(
        (np.arange(columns) + 0.5 + shift) * 360 / columns, (np.arange(rows) + 0.5 + shift) * 160 / rows - 80
    )
    x, y, z = (
        np.cos(np.radians(lat)) * np.cos(np.radians(lon)),
        np.cos(np.radians(lat)) * np.sin(np.radians(lon)),
        np.sin(np.radians(lat)),
    )
    x, z = 0.8 * x + 0.6 * z, 0.8 * z - 0.6 * x
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arcsin(z))


def with_halo(plane):
    return np.hstack([plane[:, -1:], plane, plane[:, :1]])


def swath(scans=6, detectors=10, columns=41):
    """Scans 10 km apart whose lines spread towards the edges, where each scan overlaps half of the next."""
    across = np.linspace(-1, 1, columns)
    line = (np.arange(detectors) - (detectors - 1) / 2)[:, None] * 1e3 * (1 + 0.93 * across**2)
    y = np.vstack([1e4 * scan + line for scan in range(scans)])
    return np.broadcast_to(3e4 * across, y.shape), y
