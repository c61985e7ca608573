"""Writes the small fits in ``stored/format-<number>/``, with what they give, by the xlgm that is on the path.

Run ``python write_stored.py FOLDER`` once for each new format, or ``python write_stored.py FOLDER NAME ...`` for
fits with new kinds. The data are simulated.
"""

import json
import sys
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import xlgm
from xlgm.priors import Normal


def saturating(age, top, log_half):
    return top * age / (np.exp(log_half) + age)


FUNCTIONS = {"saturating": saturating}


def survey():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((40, 3)), columns=["x", "y", "age"])
    field = np.sin(4 * table.x) - table.y
    table["value"] = field + table.age + 0.3 * rng.standard_normal(40)
    table["present"] = rng.binomial(1, 1 / (1 + np.exp(-2 * field)))
    cells = np.arange(0.125, 1, 0.25)
    return xr.Dataset(coords={"y": cells, "x": cells}).lgm.add_sites(table, x="x", y="y")


def events():
    return survey().drop_vars(["age", "value", "present"])


def districts():
    """Nine squares that cut across the cells, beside a survey with amounts."""
    rng, corners = np.random.default_rng(2), np.reshape(np.meshgrid(*[np.arange(3) / 3] * 2), (2, -1))
    table = {"cases": rng.poisson(30 * np.exp(np.sin(4 * corners[0]))), "expected": 30.0}
    ds = survey().assign(people=(("y", "x"), 100 * rng.random((4, 4))), rain=(("y", "x"), rng.random((4, 4))))
    ds = ds.assign(amount=np.exp(ds.value) * ds.present, visits=ds.present + 1)
    return ds.lgm.add_regions(
        geopandas.GeoDataFrame(table, geometry=shapely.box(*corners, *(corners + 1 / 3)))
    )


def cube():
    """Each year's weather is shared by all the cells."""
    rng = np.random.default_rng(1)
    values = rng.standard_normal((24, 4, 4)) + 2 * rng.standard_normal((24, 1, 1)) + np.arange(4)
    coords = {"year": np.arange(1990, 2014), "y": np.arange(4.0), "x": np.arange(4.0)}
    return xr.Dataset({"value": (tuple(coords), values)}, coords)


def field(approximation="exact"):
    return [xlgm.Exponential(sd=1, scale=0.3, approximation=approximation)]


def estimates():
    return cube().lgm.maximize("value ~ scale(year)", replicates="year")


def smoothed(estimates):
    return estimates.lgm.smooth([xlgm.Besag(sd=0.5)])


KNOWN_SD = xlgm.Gaussian(0.3)
SATURATING = xlgm.NonLinear(saturating, {"top": Normal(1, 1), "log_half": Normal(0, 0.3)})
FITS = {
    "pattern": lambda: events().lgm.fit("~ x", xlgm.PointProcess(), [xlgm.Besag(sd=0.5)]),
    "non-linear": lambda: survey().lgm.fit("value ~ 1", KNOWN_SD, field(), predictor=SATURATING),
    "ep": lambda: survey().lgm.fit("present ~ 1", "binomial", field(), method="ep"),
    "iterative": lambda: survey().lgm.fit("value ~ 1", KNOWN_SD, [xlgm.Besag()], solver="iterative", seed=3),
    "full-scale": lambda: survey().lgm.fit("value ~ 1", KNOWN_SD, field(xlgm.FullScale(4, 0.4))),
}
# Files of these kinds in formats 1 and 2 lie in ``stored/`` itself.
FURTHER_FITS = {
    "lattice": lambda: survey().lgm.fit(
        "value ~ 1", KNOWN_SD, [xlgm.Matern(sd=1, range=0.6, approximation=xlgm.SPDE(0.1))]
    ),
    "vecchia": lambda: survey().lgm.fit("value ~ 1", KNOWN_SD, field(xlgm.Vecchia(5))),
    "smooth": lambda: cube().lgm.max_and_smooth(
        "value ~ year", latent=[xlgm.Besag(sd=0.5)], replicates="year"
    ),
}
# Kinds that format 3 gained later, in ``stored/format-3-responses/`` and ``stored/format-3-fields/``.
LATER_FITS = {
    "bym2": lambda: districts().lgm.fit(
        "cases ~ 1", xlgm.Poisson(exposure="expected"), [xlgm.BYM2(share=0.5)]
    ),
    "polygons": lambda: districts().lgm.fit("cases ~ rain", "poisson", field(), population="people"),
    "joint": lambda: survey().lgm.fit_joint(
        {
            "value": xlgm.Response("value ~ 1", KNOWN_SD),
            "cases": xlgm.Response("cases ~ rain", "poisson", data=districts(), population="people"),
        },
        field(),
    ),
    "spline": lambda: survey().lgm.fit("value ~ 1", KNOWN_SD, [xlgm.Spline("x", sd=0.5)]),
    "barrier": lambda: survey().lgm.fit(
        "value ~ 1",
        KNOWN_SD,
        [xlgm.Matern(sd=1, range=0.6, barrier=shapely.box(0.49, -1, 0.5, 0.8), approximation=xlgm.SPDE(0.1))],
    ),
    "non-stationary": lambda: districts().lgm.fit(
        "value ~ 1",
        KNOWN_SD,
        [xlgm.Matern(sd=1, range=0.6, sd_by="rain", sd_slope=0.5, range_by="rain", range_slope=-0.5)],
    ),
    "delta": lambda: districts().lgm.fit(
        "amount ~ rain", xlgm.Delta(xlgm.LogNormal(sd=0.3), formula="~ 1"), field()
    ),
    "censored": lambda: districts().lgm.fit(
        "amount ~ 1", xlgm.Censored(xlgm.Tweedie(power=1.5), above=2), field(), weights="visits"
    ),
}
ALL_FITS = FITS | FURTHER_FITS | LATER_FITS


def open_stored(path):
    if path.stem == "estimates":
        return smoothed(xr.load_dataset(path))
    return xlgm.load(path, functions=FUNCTIONS)


def results(post, name):
    maps = post.predict(at={"age": 3} if name == "non-linear" else None)
    found = {key: maps[key].values.ravel().tolist() for key in maps if key.endswith(("_mean", "_sd"))}
    return found | {"summary": post.summary()[["mean", "sd"]].to_numpy().ravel().tolist()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlgm.XlgmWarning)
    folder = Path(sys.argv[1])
    folder.mkdir()
    if not (names := sys.argv[2:]):
        estimates().to_netcdf(folder / "estimates.nc", engine="h5netcdf")
    for name in names or (FITS if folder.name in ("format-1", "format-2") else ALL_FITS):
        ALL_FITS[name]().save(folder / f"{name}.nc")
    expected = {path.stem: results(open_stored(path), path.stem) for path in sorted(folder.glob("*.nc"))}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
