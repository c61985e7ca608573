import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from textbook import assert_maps_agree, on_plane, survey

import xlgm
from xlgm import priors as P

STORED = Path(__file__).parent / "stored"
KNOT = 0.3


def hinge(values, knot):
    return np.maximum(values - knot, 0)


def saturating(height, top, log_half, field):
    return top * height / (np.exp(log_half) + height) + field


def dataset():
    table = survey(70).assign(
        date=lambda frame: pd.to_datetime(frame.year.astype(str)), note=["<b>é</b>", None] * 35
    )
    table["group"] = pd.Categorical(table.group, list("edcba"))
    ds = xlgm.from_sites(table.rename(columns={"z": "a/b"}), x="x", y="y", crs=4326, resolution=0.125)
    return ds.assign(
        height=(2 + np.sin(3 * ds.y) + ds.x).assign_attrs(units="km", valid=(0, None)), wet=ds.y + ds.x > 1
    )


def cube():
    ds = xlgm.tutorial.open_dataset("simulated_cube").isel(x=slice(6), y=slice(5), year=slice(12))
    return ds.assign_coords(time=("year", xr.date_range("2000", periods=12, freq="YS", calendar="360_day")))


FIELD = {"sd": 0.8, "range": 40}
FITS = {
    "default": lambda: dataset().lgm.fit(
        "positive ~ scale(height) + wet + group + `a/b`", xlgm.Binomial("examined")
    ),
    "transforms": lambda: dataset().lgm.fit(
        "np.log(count + 1) ~ bs(height, df=4) + hinge(x, KNOT) + offset(y)",
        latent=[xlgm.Exponential(), xlgm.Nugget(ratio=0.2)],
        integration="mode",
    ),
    "time": lambda: dataset().lgm.fit(
        "count ~ I(date.dt.year - 2000)",
        xlgm.NegativeBinomial(),
        [
            xlgm.Matern(**FIELD, over=xlgm.AR1("date", rho=0.999)),
            xlgm.IID("group", sd=P.Gamma(2, 1, on="precision")),
        ],
        coefficient_prior={"Intercept": P.Flat()},
        integration="ccd",
    ),
    "spde": lambda: dataset().lgm.fit(
        "count ~ 1", "poisson", [xlgm.Matern(approximation=xlgm.SPDE(8))], integration="mode", method="nested"
    ),
    "full scale": lambda: dataset().lgm.fit(
        "value ~ 1", latent=[xlgm.Spherical(**FIELD, approximation=xlgm.FullScale(knots=9))]
    ),
    "iterative": lambda: dataset().lgm.fit("value ~ 1", latent=[xlgm.Besag()], solver="iterative", seed=3),
    "points": lambda: dataset().lgm.fit("~ height", xlgm.PointProcess(), [xlgm.Besag()], integration="mode"),
    "non-linear": lambda: dataset().lgm.fit(
        "value ~ 1",
        latent=[xlgm.Matern(**FIELD)],
        predictor=xlgm.NonLinear(saturating, {"top": P.Normal(1, 1), "log_half": P.Normal(0, 0.2)}),
    ),
    "smooth": lambda: cube().lgm.max_and_smooth(
        "temperature ~ year", replicates="year", covariates={"year": "~ y"}, integration="ccd"
    ),
    "stations": lambda: dataset().lgm.maximize("value ~ 1", groups="group").lgm.smooth(),
}
FUNCTIONS = {"hinge": hinge, "saturating": saturating}
AT = {"default": {"group": "b", "a/b": 0}}


@pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
@pytest.mark.parametrize("name", FITS)
def test_everything_works_again_after_loading(name, tmp_path):
    post = FITS[name]()
    post.save(tmp_path / "fit.nc")
    back, at = xlgm.load(tmp_path / "fit.nc", functions=FUNCTIONS), AT.get(name)
    assert repr(back) == repr(post)
    xr.testing.assert_identical(back.theta, post.theta)
    xr.testing.assert_allclose(
        back.predict(at=at, quantiles=[0.1]), post.predict(at=at, quantiles=[0.1]), atol=1e-7
    )
    xr.testing.assert_allclose(back.predict("sites"), post.predict("sites"), atol=1e-7)
    xr.testing.assert_allclose(back.sample(3, at=at), post.sample(3, at=at), atol=1e-6)
    assert back.check().ok == post.check().ok
    back.save(tmp_path / "fit.nc")
    assert repr(xlgm.load(tmp_path / "fit.nc", functions=FUNCTIONS)) == repr(post)
    xr.testing.assert_allclose(
        pickle.loads(pickle.dumps(back)).predict("sites"), post.predict("sites"), atol=1e-7
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    post = dataset().chunk(x=4).lgm.fit("value ~ scale(height) + C(wet)", integration="mode")
    return post, post.save(tmp_path_factory.mktemp("saved") / "fit.nc")


def test_the_dataset_comes_back_whole_and_can_be_left_out(saved, tmp_path):
    post, path = saved
    xr.testing.assert_identical(xlgm.load(path)._fitted.observations.places.ds, dataset())
    light, other = (
        xlgm.load(post.save(tmp_path / "light.nc", grid=False)),
        dataset().isel(x=slice(3)).assign(height=lambda ds: 2 * ds.height),
    )
    xr.testing.assert_allclose(light.predict(other), post.predict(other))
    with pytest.raises(xlgm.InputError, match="needs 'height'"):
        light.predict()
    with xr.open_dataset(path) as plain:
        assert plain.attrs["xlgm_format"] == 3


@pytest.mark.filterwarnings("ignore::xlgm.XlgmWarning")
@pytest.mark.parametrize(("name", "folds"), [("transforms", 2), ("smooth", 2)])
def test_a_loaded_fit_can_be_cross_validated(name, folds, tmp_path):
    post = FITS[name]()
    back = xlgm.load(post.save(tmp_path / "fit.nc"), functions=FUNCTIONS)
    xr.testing.assert_allclose(back.cross_validate(folds), post.cross_validate(folds), atol=1e-6)


def test_own_functions_must_come_back_and_be_the_same(tmp_path):
    path = FITS["transforms"]().save(tmp_path / "fit.nc")
    with pytest.raises(xlgm.InputError, match=r"functions=\{'hinge'"):
        xlgm.load(path)
    with pytest.raises(xlgm.InputError, match="do not give the values"):
        xlgm.load(path, functions={"hinge": np.minimum})


def rewritten(source, target, old, new):
    target.write_bytes(source.read_bytes())
    with h5py.File(target, "r+") as file:
        text = (
            file["manifest"][...]
            .tobytes()
            .replace(json.dumps(old)[1:-1].encode(), json.dumps(new)[1:-1].encode())
        )
        assert len(text) == len(file["manifest"])
        file["manifest"][...] = np.frombuffer(text, np.uint8)
    return target


@pytest.mark.parametrize(
    "term",
    ["open('ran','w')", "np.save('ran',x)", "I(x.tofile('ran'))", "I(x.__class__)", "I([x for x in y])"],
)
def test_a_strangers_formula_is_not_run(saved, term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(xlgm.InputError, match="not run"):
        xlgm.load(rewritten(saved[1], tmp_path / "strange.nc", "~ scale(height) + C(wet)", f"~ {term:<22}"))
    assert [path.name for path in tmp_path.iterdir()] == ["strange.nc"]


def test_truncated_damaged_foreign_and_newer_files_get_clear_errors(saved, tmp_path):
    whole, path = saved[1].read_bytes(), tmp_path / "bad.nc"
    with h5py.File(saved[1]) as file:
        start = file["manifest"].id.get_chunk_info(0).byte_offset + 20
    for content in (
        whole[: len(whole) // 2],
        b"",
        b"x,y\n1,2\n",
        whole[:start] + b"\0\1\2\3" + whole[start + 4 :],
    ):
        path.write_bytes(content)
        with pytest.raises(xlgm.InputError, match="truncated, damaged or another kind"):
            xlgm.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(xlgm.InputError, match=r"not one that Posterior\.save wrote"):
        xlgm.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["xlgm_format"] = 99
    with pytest.raises(xlgm.InputError, match="format 99, from a later xlgm"):
        xlgm.load(path)


def test_a_save_that_fails_leaves_the_earlier_file_whole(saved, tmp_path, monkeypatch):
    post, path = saved[0], saved[0].save(tmp_path / "fit.nc")
    before = path.read_bytes()
    monkeypatch.setattr("xlgm.storage.arrays.compute", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        post.save(path)
    with pytest.raises(xlgm.InputError, match="not saved"):
        on_plane(survey()).lgm.fit("value ~ I(z.map(np.abs))", latent=[]).save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("number", "name"),
    [(1, "fit"), (1, "lattice"), (1, "smooth"), (2, "vecchia"), (2, "lattice"), (2, "smooth")],
)
def test_every_format_keeps_opening(number, name):
    """These files, of simulated data, were written by their format's first release. Never rewrite them."""
    post = xlgm.load(STORED / f"format-{number}-{name}.nc")
    expected = json.loads((STORED / f"format-{number}-expected.json").read_text())[name]
    np.testing.assert_allclose(post.summary()["mean"], expected["summary"], rtol=1e-9)
    maps = post.predict().stack(cell=["y", "x"]).isel(cell=slice(None, None, 7))
    assert_maps_agree(maps, expected["maps"], quantity=expected["quantity"])
    assert np.isfinite(post.sample(2)[expected["quantity"]]).all()


def test_a_lattice_of_format_1_is_advised_to_refit_even_after_saving_it_again(tmp_path):
    def advice(path):
        return {found.topic for found in xlgm.load(path).check().findings if "earlier release" in str(found)}

    xlgm.load(STORED / "format-1-lattice.nc").save(tmp_path / "again.nc")
    assert "solver" in advice(STORED / "format-1-lattice.nc") == advice(tmp_path / "again.nc")
    assert not advice(STORED / "format-2-lattice.nc")
