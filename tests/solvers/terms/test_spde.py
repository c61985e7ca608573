"""The SPDE lattice against the dense solver, and what "auto" makes of it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import fft
from textbook import assert_summaries_agree, matern, on_plane, survey

import xlgm
from xlgm.workflows.approximations import pilots

TABLE = survey(150, range_=0.3)


def errors(ds, field, resolution, **options):
    """Against the exact fit: the root mean square error of the means in sds, and that of the sds."""
    exact, found = (
        ds.lgm.fit("value ~ 1", xlgm.Gaussian(0.4), [replace(field, approximation=approximation)]).predict(
            **options
        )
        for approximation in ("exact", xlgm.SPDE(resolution))
    )
    means, sds = (
        (found.predictor_mean - exact.predictor_mean) / exact.predictor_sd,
        found.predictor_sd / exact.predictor_sd - 1,
    )
    return float(np.sqrt((means**2).mean())), float(np.sqrt((sds**2).mean()))


@pytest.mark.parametrize(
    "field",
    [
        *(xlgm.Matern(nu, sd=0.8, range=0.3) for nu in (1, 1.5, 2)),
        xlgm.Exponential(sd=0.8, scale=0.15),
        xlgm.Matern(sd=0.8, range=0.3, anisotropy=(2, 35)),
        xlgm.Matern(sd=0.8, range=3),
    ],
    ids=repr,
)
def test_it_converges_to_the_dense_solver(field):
    coarse, fine = (errors(on_plane(TABLE, 0.07), field, resolution) for resolution in (0.06, 0.015))
    assert max(fine) < 0.03 and fine[0] < coarse[0] / 2 and fine[1] < max(coarse[1] / 2, 0.005)


def test_log_evidence_converges_too():
    field, ds = xlgm.Matern(sd=0.8, range=0.3, anisotropy=(2, 35)), on_plane(TABLE)
    exact, found = (
        ds.lgm.fit(
            "positive ~ z", xlgm.Binomial("examined"), [replace(field, approximation=approximation)]
        ).log_evidence
        for approximation in ("exact", xlgm.SPDE(0.012))
    )
    assert found == pytest.approx(exact, abs=0.3)


@pytest.mark.parametrize(
    ("west", "south"), [(10, 0), (175, 60), (0, 79.5)], ids=["equator", "date line", "pole"]
)
def test_longitude_and_latitude_get_the_right_metric(west, south):
    table = TABLE.assign(x=west + (10 if south < 70 else 360) * TABLE.x, y=south + 10 * TABLE.y)
    ds = xlgm.from_sites(table, x="x", y="y", crs=4326)
    target = table.assign(x=table.x + 0.3, y=table.y - 0.2)
    assert max(errors(ds, xlgm.Matern(sd=0.8, range=400), 25 if south > 70 else 15, target=target)) < 0.04


def test_global_data_get_a_closed_sphere():
    table = TABLE.assign(x=360 * TABLE.x, y=np.degrees(np.arcsin(2 * TABLE.y - 1)))
    ds = xr.Dataset(coords={"lat": np.arange(-87.5, 90, 12.5), "lon": np.arange(0.0, 360, 15)}).lgm.add_sites(
        table, x="x", y="y"
    )
    assert max(errors(ds, xlgm.Matern(sd=0.8, range=3500), 300)) < 0.04
    post = ds.lgm.fit("value ~ 1", latent=[xlgm.Matern(approximation=xlgm.SPDE(600))], integration="mode")
    seams = post.predict(
        pd.DataFrame({"x": [359.999, 0.001, 179.999, 180.001], "y": 10.0})
    ).predictor_mean.values
    np.testing.assert_allclose(seams[::2], seams[1::2], atol=1e-3)


@pytest.mark.parametrize("over", [xlgm.AR1("year", rho=0.7), xlgm.RandomWalk("year")], ids=repr)
def test_space_time_fields_with_times_between_and_after(over):
    field = xlgm.Matern(sd=0.6, range=0.6, over=over)
    assert max(errors(on_plane(TABLE, 0.1), field, 0.045, at={"year": [2001, 2006, 2011]})) < 0.05


def test_far_from_the_data_the_prior_returns_in_maps_and_draws():
    field = xlgm.Matern(sd=0.8, range=0.3)
    far = pd.DataFrame({"x": np.r_[np.linspace(1, 3, 15), 4, 4.05], "y": 0.5})
    assert max(errors(on_plane(TABLE), field, 0.02, target=far)) < 0.03
    post = on_plane(TABLE).lgm.fit(
        "value ~ 0", xlgm.Gaussian(0.4), [replace(field, approximation=xlgm.SPDE(0.04))]
    )
    draws = post.sample(2000, far[-2:]).predictor
    np.testing.assert_allclose(
        np.cov(draws.T), 0.64 * matern(np.array([[0, 0.05], [0.05, 0]]), 1, 0.3), atol=0.06
    )


def simulated_raster(side, seed, *fields):
    rng, lags = np.random.default_rng(seed), np.minimum(np.arange(4 * side), np.arange(4 * side, 0, -1))
    covariance = sum(sd**2 * matern(np.hypot(lags[:, None], lags), 1, range_) for sd, range_ in fields)
    root = np.sqrt(np.maximum(fft.rfft2(covariance).real, 0))
    truth = fft.irfft2(root * fft.rfft2(rng.normal(size=covariance.shape)))[:side, :side]
    return xr.Dataset(
        {"truth": (("y", "x"), truth)}, {"y": np.arange(side * 1.0), "x": np.arange(side * 1.0)}
    ), rng


def coverage(maps, truth):
    return float((abs(maps.predictor_mean - truth) < 1.96 * maps.predictor_sd).mean())


def test_two_lattices_find_two_scales_in_a_raster_with_gaps():
    ds, rng = simulated_raster(64, 0, (1, 4), (2.5, 60))
    ds["value"] = (ds.truth + 0.1 * rng.normal(size=(64, 64))).where(
        np.sin(ds.x / 5) * np.sin(ds.y / 4) < 0.6
    )
    post = ds.lgm.fit(
        "value ~ 1",
        xlgm.Gaussian(0.1),
        [xlgm.Matern(name=name, approximation=xlgm.SPDE()) for name in ("fine", "broad")],
        integration="mode",
    )
    ranges, gaps = post.summary()["median"], ds.value.isnull().values
    assert 3 < ranges["fine.range"] < 7 and 25 < ranges["broad.range"] < 150
    fine, broad = map(float, re.findall(r"([\d.]+) apart", repr(post)))
    assert fine == 1 and broad > 2
    maps = post.predict()
    assert (
        0.92 < np.mean((abs(maps.predictor_mean - ds.truth) < 1.96 * maps.predictor_sd).values[gaps]) < 0.98
    )


def test_auto_takes_a_lattice_for_many_sites_and_refines_it_for_a_short_range():
    ds, rng = simulated_raster(300, 1, (1, 22))
    table = ds.truth.to_dataframe().reset_index().sample(3000, random_state=1)
    table = table.assign(x=table.x + 1e-3 * rng.random(3000), value=table.truth + 0.5 * rng.normal(size=3000))
    grid = ds.isel(x=slice(None, None, 5), y=slice(None, None, 5))
    post = grid.lgm.add_sites(table[["x", "y", "value"]], x="x", y="y").lgm.fit(
        "value ~ 1", integration="mode"
    )
    spacing, range_ = (
        float(re.search(r"([\d.]+) apart", repr(post))[1]),
        post.summary().loc["field.range", "mean"],
    )
    assert range_ == pytest.approx(22, rel=0.2) and spacing < range_ / 7.5
    assert 0.93 < coverage(post.predict(), grid.truth) < 0.97
    assert "exact, dense" in repr(on_plane(table[:200], 30).lgm.fit("value ~ 1", integration="mode"))


@pytest.mark.parametrize("field", [xlgm.Spherical, lambda **options: xlgm.Matern(4, **options)])
def test_a_field_with_no_lattice_form_is_refused_with_the_way_out(field):
    with pytest.raises(xlgm.InputError, match=r"SPDE needs a Matérn field.*Vecchia"):
        on_plane(TABLE).lgm.fit("value ~ 1", latent=[field(approximation=xlgm.SPDE())])


def test_a_start_from_a_tenth_of_the_sites_reaches_the_same_posterior(monkeypatch):
    ds = on_plane(survey(3000, range_=0.3), 0.1)
    plain = ds.lgm.fit("positive ~ z", xlgm.Binomial("examined"))
    monkeypatch.setattr(pilots, "_FEWEST_TO_THIN", 1000)
    piloted = ds.lgm.fit("positive ~ z", xlgm.Binomial("examined"))
    assert piloted.log_evidence != plain.log_evidence
    assert_summaries_agree(piloted.summary(), plain.summary(), 0.2)
