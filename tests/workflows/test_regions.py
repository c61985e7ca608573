"""Models on regions, from the polygons to all that a posterior offers."""

import dask
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from libpysal import weights
from libpysal.graph import Graph
from numpy.testing import assert_allclose
from region_layouts import bym2_covariance, districts, squares, touching, voronoi
from scipy import sparse, stats
from textbook import krige

import xlgm
from xlgm import InputError, XlgmWarning
from xlgm import priors as P

POLYGONS = districts(voronoi(60))
DS, LINKS = xlgm.from_regions(POLYGONS), touching(POLYGONS.geometry)
PAIRS = np.argwhere(np.triu(LINKS))
POISSON, KNOWN_SD = xlgm.Poisson(exposure="expected"), xlgm.Gaussian(sd=0.3)
COVARIANCE = bym2_covariance(LINKS, 0.5, 0.7) + 4


@pytest.fixture(autouse=True)
def figures():
    matplotlib.use("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def post():
    return DS.lgm.fit("cases ~ z", POISSON)


def fixed_fit(ds=DS, **arguments):
    latent = [xlgm.BYM2(sd=0.5, share=0.7, **arguments)]
    return ds.lgm.fit("value ~ 1", KNOWN_SD, latent, coefficient_prior=P.Normal(0, 2))


def test_scotland_matches_the_exact_posterior(data):
    ds = xlgm.from_regions(data / "scotland_lip.geojson")
    latent = [xlgm.BYM2(sd=P.Exponential(1), share=P.Uniform(0, 1))]
    post = ds.lgm.fit("cases ~ I(10 * aff)", POISSON, latent, coefficient_prior=P.Normal(0, 5))
    means, sds = np.array([[-0.3195, 0.4532, 0.534, 0.800], [0.1311, 0.1368, 0.087, 0.164]])
    assert np.abs((post.summary()["mean"] - means) / sds).max() < 0.1
    assert_allclose(post.summary()["sd"], sds, rtol=0.03)
    assert post.log_evidence == pytest.approx(-171.29, abs=0.05)
    exact = pd.read_csv(data / "answers" / "bym2_scotland_areas.csv", index_col="name").loc[ds["name"].values]
    maps = post.predict(exceedance=[1])
    assert np.abs((maps.predictor_mean.values - exact["mean"]) / exact.sd).max() < 0.03
    assert_allclose(maps.predictor_sd, exact.sd, rtol=0.02)
    assert_allclose(maps.rate_exceedance.squeeze(), exact.p_above_1, atol=0.02)
    assert post.check().ok


def test_hyperparameters_match_a_dense_quadrature():
    latent = [xlgm.BYM2(sd=P.Exponential(1))]
    post = DS.lgm.fit("value ~ 1", KNOWN_SD, latent, coefficient_prior=P.Normal(0, 2))
    spatial = bym2_covariance(LINKS, 1, 1)
    sd, share = (axis.ravel() for axis in np.meshgrid((np.arange(40) + 0.5) / 30, (np.arange(30) + 0.5) / 30))
    covariances = (s**2 * (p * spatial + (1 - p) * np.eye(60)) + 4 for s, p in zip(sd, share))
    mass = np.exp([krige(covariance, 60, POLYGONS.value, 0.09)[2] for covariance in covariances] - sd) / 900
    assert post.log_evidence == pytest.approx(np.log(mass.sum()), abs=0.02)
    for name, values in {"bym2.sd": sd, "bym2.share": share}.items():
        row = post.summary().loc[name]
        assert row["mean"] == pytest.approx(mass @ values / mass.sum(), abs=0.03 * row["sd"])


STATED = {
    "rook": lambda: "rook",
    "graph": lambda: Graph.build_contiguity(POLYGONS).transform("r"),
    "graph by key, in another order": lambda: Graph.build_contiguity(POLYGONS.set_index("code")[::-1]),
    "graph of a shuffled index": lambda: Graph.build_contiguity(POLYGONS.set_axis(np.arange(60) * 7 % 60)),
    "graph of a filtered index": lambda: Graph.build_contiguity(POLYGONS.set_axis(np.arange(60) * 2)),
    "weights": lambda: weights.Queen.from_dataframe(POLYGONS, use_index=False),
    "adjacency list": lambda: Graph.build_contiguity(POLYGONS).adjacency.reset_index(),
    "sparse matrix": lambda: sparse.csr_matrix(LINKS),
    "triangle": lambda: sparse.coo_array(np.tril(LINKS)),
    "dense matrix": lambda: LINKS,
    "positions": lambda: PAIRS.tolist(),
    "keys": lambda: pd.DataFrame(POLYGONS.code.to_numpy()[PAIRS], columns=["a", "b"]),
    "keys as numbers": lambda: pd.DataFrame(PAIRS + 101),
}


@pytest.mark.filterwarnings("error::xlgm.XlgmWarning")
@pytest.mark.parametrize("form", STATED)
def test_every_form_of_neighbours_gives_the_same_model(form):
    evidence = krige(COVARIANCE, 60, POLYGONS.value, 0.09)[2]
    assert fixed_fit(neighbours=STATED[form]()).log_evidence == pytest.approx(evidence)


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        ("bishop", "is not known"),
        (3, "takes 'queen'"),
        (sparse.eye_array(59), "those of 59 regions, and the Dataset has 60"),
        (sparse.csr_array((60, 59)), "must be square"),
        ([("00101", "00102"), ("00101", "nowhere")], "has 'nowhere'.*by 'code'"),
        (PAIRS + 1, "has '60'.*positions from 0"),
    ],
)
def test_bad_neighbours_are_refused(neighbours, message):
    with pytest.raises(InputError, match=message):
        fixed_fit(neighbours=neighbours)


def test_doubtful_neighbours_get_a_warning_or_an_error():
    with pytest.warns(XlgmWarning, match="in another order"):
        fixed_fit(neighbours=LINKS[::-1, ::-1])
    with pytest.warns(XlgmWarning, match="one way only"):
        xlgm.BYM2(neighbours=Graph.build_knn(POLYGONS.centroid, 3))
    with pytest.warns(XlgmWarning, match="unequal weights"):
        xlgm.BYM2(neighbours=LINKS * np.add.outer(np.arange(60), np.arange(60)))
    row = xlgm.from_regions(districts(squares(4, 1)).assign(id=[1, 2, 3, 4]))
    with pytest.raises(InputError, match="as positions from 0 or by 'id'"):
        fixed_fit(row, neighbours=[(1, 2)])


def test_combinations_with_no_meaning_are_refused(post):
    grid = xr.Dataset({"value": (("y", "x"), np.eye(3))}, {"x": [0.0, 1, 2], "y": [0.0, 1, 2]})
    with pytest.raises(InputError, match=r"BYM2 needs regions.*xlgm.Besag\(\), xlgm.Nugget"):
        fixed_fit(grid)
    with pytest.raises(InputError, match=r"Besag\(neighbours=\) needs regions"):
        grid.lgm.fit("value ~ 1", latent=[xlgm.Besag(neighbours="rook")])
    with pytest.raises(InputError, match="boundary='zero' is for a grid"):
        DS.lgm.fit("value ~ 1", latent=[xlgm.Besag(boundary="zero")])
    with pytest.raises(InputError, match="share must be a number strictly inside"):
        xlgm.BYM2(share=1)
    with pytest.raises(InputError, match="the fitted Dataset has none"):
        grid.lgm.fit("value ~ 1", latent=[]).predict("regions")
    with pytest.raises(InputError, match="none of the fitted regions"):
        post.predict(districts(voronoi(5, 1)))


def test_sites_outside_every_region_are_named_or_dropped():
    table = {"x": [0.2, 0.5, 1.5, 0.8], "y": [0.3, 0.6, 0.5, 0.1], "level": [1.0, 2.0, 3.0, 2.5]}
    ds, latent = DS.lgm.add_sites(table), [xlgm.BYM2(sd=1, share=0.5)]
    with pytest.raises(InputError, match="no region holds row 2"):
        ds.lgm.fit("level ~ 1", KNOWN_SD, latent)
    assert "1 with no region" in repr(ds.lgm.fit("level ~ 1", KNOWN_SD, latent, missing="drop"))


def test_other_values_in_the_same_polygons_are_a_target(post):
    expected = post.predict(at={"z": 0}).rate_mean
    assert_allclose(post.predict(DS.assign(z=0 * DS.z)).rate_mean, expected)
    assert_allclose(post.predict(POLYGONS[40:9:-1].assign(z=0.0)).rate_mean, expected[40:9:-1])


def test_a_column_named_like_the_grids_coordinate_stays_the_regions_own():
    grid = xr.Dataset(coords={"x": [0.25, 0.75], "y": [0.25, 0.75]})
    named = grid.lgm.add_regions(POLYGONS.assign(x=POLYGONS.z)).lgm.fit("cases ~ x", POISSON, [])
    assert_allclose(
        named.predict("regions").rate_mean, DS.lgm.fit("cases ~ z", POISSON, []).predict().rate_mean
    )


def by_year(years=6, seed=0):
    rng = np.random.default_rng(seed)
    values = POLYGONS.value.to_numpy()[:, None] + 0.1 * np.arange(years) + rng.normal(0, 0.3, (60, years))
    cube = DS.assign(level=(("region", "year"), values)).assign_coords(year=2000 + np.arange(years))
    table = cube[["code", "level"]].to_dataframe().reset_index()[["code", "year", "level"]]
    return cube, xlgm.from_regions(POLYGONS, table=table.sample(frac=1, random_state=0), on="code")


def colours(ax):
    return ax.collections[0].get_array().filled(np.nan)


def test_a_cube_and_a_long_table_are_the_same_model(tmp_path):
    latent = [xlgm.BYM2(over=xlgm.AR1("year")), xlgm.RandomWalk("year", sd=0.1)]
    cube, long = (ds.lgm.fit("level ~ z", KNOWN_SD, latent) for ds in by_year(4))
    assert_allclose(cube.summary(), long.summary(), atol=1e-4)
    last = cube.predict().response_mean.sel(year=2003)
    for post in (cube, long):
        assert_allclose(colours(ax := post.plot.mean()), last, atol=1e-4)
        assert ax.get_title("left") + ax.get_title() == "response: mean, year 2003"
        assert np.isfinite(colours(post.plot.residuals()[2])).all()
    found, expected = (post.predict().lgm.to_geopandas().set_index(["code", "year"]) for post in (long, cube))
    assert_allclose(found.response_mean.sort_index(), expected.response_mean, atol=1e-4)
    assert "year" not in long.predict(at={"year": 2005}).coords
    cube.excursion(0).lgm.to_geopandas().to_file(tmp_path / "sets.gpkg")
    forecast = cube.predict(at={"year": [2005]})
    assert_allclose(colours(long.plot.sd(at={"year": 2005})), forecast.response_sd.squeeze(), atol=1e-4)
    cube.predict(quantiles=[0.5], exceedance=[0]).lgm.to_geopandas().to_file(tmp_path / "years.gpkg")


def test_a_map_of_rows_that_differ_is_refused():
    table = pd.DataFrame(
        {"code": POLYGONS.code.repeat(2), "old": [0, 1] * 60, "level": np.arange(120) % 2 + 0.5}
    )
    post = xlgm.from_regions(POLYGONS, table=table, on="code").lgm.fit("level ~ old", KNOWN_SD)
    with pytest.raises(InputError, match="rows of one polygon differ in 'old'"):
        post.plot.mean()
    assert_allclose(colours(post.plot.mean(at={"old": 1})), 1.5, atol=0.01)


def test_choropleths_colour_each_polygon_and_keep_its_holes():
    polygons = districts()
    post = fixed_fit(xlgm.from_regions(polygons))
    mean, _, exceedance = post.plot(threshold=0)
    assert_allclose(colours(mean), post.predict().response_mean)
    assert exceedance.collections[0].get_clim() == (0, 1)
    rings = [len(path.to_polygons()) for path in mean.collections[0].get_paths()]
    assert rings == (1 + shapely.get_num_interior_rings(polygons.geometry)).tolist()
    assert mean.get_xlim()[1] >= polygons.total_bounds[2]


def test_held_out_regions_are_predicted_as_by_kriging():
    post, precision = fixed_fit(), np.linalg.inv(COVARIANCE + 0.09 * np.eye(60))
    pit = stats.norm.cdf(precision @ POLYGONS.value / np.sqrt(precision.diagonal()))
    assert_allclose(post.loo().pit, pit, atol=1e-6)
    assert_allclose(post.cross_validate("code").pit, pit, atol=1e-6)
    assert post.cross_validate(3, blocks=True).lgm.to_geopandas().fold.nunique() == 3


def test_mcmc_excursions_variograms_and_comparisons(post):
    maps, exact = post.predict(exceedance=[1]), post.mcmc(seed=0).posterior
    for name, row in post.summary().iterrows():
        assert exact[name].mean() == pytest.approx(row["mean"], abs=0.2 * row["sd"])
    sets = post.excursion(1).lgm.to_geopandas()
    assert (sets.excursion_function <= maps.rate_exceedance.squeeze().values + 0.03).all()
    assert sets.excursion_function.max() > 0.99
    variogram = post.variogram()
    assert (
        (variogram.lower < variogram.semivariance) & (variogram.semivariance < variogram.upper)
    ).mean() > 0.8
    plain = DS.lgm.fit("cases ~ z", POISSON, [xlgm.Nugget()])
    assert xlgm.compare({"plain": plain, "bym2": post}).index[0] == "bym2"
    assert "xlgm.BYM2()" in {finding.topic: finding.advice for finding in plain.check().findings}["residuals"]


def test_findings_on_regions(post):
    assert {"neighbours", "noise", "residuals"} <= set(post.check().passed)
    assert "noise" in [finding.topic for finding in DS.lgm.fit("value ~ z").check().findings]
    with pytest.warns(XlgmWarning, match="60 of the 60 regions have no neighbour"):
        fixed_fit(xlgm.from_regions(POLYGONS.set_geometry(POLYGONS.centroid.buffer(0.001))))


@pytest.mark.parametrize("grid", [True, False])
def test_a_saved_fit_is_the_same(grid, tmp_path):
    latent = [xlgm.Besag(neighbours=STATED["keys"]()), xlgm.BYM2(sd=0.1, share=0.5, by="z")]
    post = DS.lgm.fit("cases ~ z", POISSON, latent)
    back = xlgm.load(post.save(tmp_path / "fit.nc", grid=grid))
    assert repr(back) == repr(post)
    xr.testing.assert_allclose(back.predict(), post.predict())
    xr.testing.assert_allclose(back.cross_validate(2), post.cross_validate(2))


def test_processes_give_the_same(post):
    with dask.config.set(scheduler="processes", num_workers=2):
        other = DS.chunk(region=25).lgm.fit("cases ~ z", POISSON)
        maps, scores = other.predict().compute(), other.cross_validate(2)
    xr.testing.assert_allclose(maps, post.predict(), rtol=1e-6)
    assert_allclose(scores.pit, post.cross_validate(2).pit, atol=1e-6)


def test_max_and_smooth_is_the_gaussian_fit(tmp_path):
    cube, long = by_year()
    options = {
        "latent": [xlgm.BYM2(sd=0.5, share=0.7, neighbours=LINKS)],
        "coefficient_prior": P.Normal(0, 2),
    }
    mean, posterior, _ = krige(COVARIANCE, 60, cube.level.mean("year").values, 0.09 / 6)
    for ds, groups in [(cube, {"replicates": "year"}), (long.assign(key=-long.z), {"groups": "key"})]:
        post = ds.lgm.max_and_smooth("level ~ 1", KNOWN_SD, **options, **groups, dependence="none")
        back = xlgm.load(post.save(tmp_path / "fit.nc"))
        for maps in (post.predict(), back.predict("regions")):
            assert_allclose(maps.Intercept_mean, mean, atol=1e-6)
            assert_allclose(maps.Intercept_sd, np.sqrt(posterior.diagonal()), rtol=1e-6)
            assert maps.lgm.to_geopandas().geom_equals(POLYGONS.geometry).all()
        assert np.isfinite(back.cross_validate("year").pit).all()
        assert_allclose(colours(back.plot.mean()), mean, atol=1e-6)


def test_a_column_called_region_is_a_column():
    long = by_year()[1].lgm.to_geopandas().rename(columns={"code": "region"})
    options = {"groups": "region", "dependence": "none"}
    maps = xlgm.from_regions(long).lgm.max_and_smooth("level ~ 1", KNOWN_SD, **options).predict()
    expected = (
        by_year()[1].lgm.max_and_smooth("level ~ 1", KNOWN_SD, **options | {"groups": "code"}).predict()
    )
    assert_allclose(maps.Intercept_mean, expected.Intercept_mean)
    larger = long.assign(region=np.where(long.z > 0, "high", "low"))
    estimates = xlgm.from_regions(larger).lgm.maximize("level ~ 1", KNOWN_SD, **options)
    assert estimates["region"].values.tolist() == ["high", "low"]
    assert_allclose(estimates.estimate.squeeze(), larger.groupby("region")["level"].mean())


def test_max_and_smooth_by_default(tmp_path):
    cube = by_year(30)[0]
    cube["level"] += xr.DataArray(np.random.default_rng(1).normal(0, 0.3, 30), dims="year")
    cube.lgm.maximize("level ~ year", replicates="year").to_netcdf(tmp_path / "estimates.nc")
    estimates = xr.load_dataset(tmp_path / "estimates.nc")
    assert "estimate_year" in estimates.lgm.to_geopandas()
    post = estimates.lgm.smooth()
    assert {"year.bym2.sd", "year.bym2.share"} <= set(post.summary().index)
    maps = post.predict()
    assert (np.abs(maps.year_mean - 0.1) < 2.5 * maps.year_sd).mean() > 0.9
    assert_allclose(colours(post.plot.smoothing("year")[1]), maps.year_mean)
    assert "neighbours" in post.check().passed


def test_max_and_smooth_by_month_has_a_common_season():
    times, rng = pd.date_range("2000", periods=96, freq="MS"), np.random.default_rng(0)
    truth = POLYGONS.value.to_numpy()[:, None] + 2 * np.cos(np.arange(12) * np.pi / 6)
    ds = DS.assign(
        level=(("region", "time"), np.tile(truth, 8) + rng.normal(0, 0.3, (60, 96)))
    ).assign_coords(time=times)
    maps = ds.lgm.max_and_smooth("level ~ 1", KNOWN_SD, replicates="time", groups="month").predict()
    errors = maps.Intercept_mean.transpose("region", "month") - truth
    assert np.sqrt((errors**2).mean()) < 0.5 * 0.3 / np.sqrt(8)
    assert (np.abs(errors) < 2 * maps.Intercept_sd).mean() > 0.9
