import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, linalg
from scipy.spatial.distance import cdist

from xlgm.errors import InputError, NumericalError
from xlgm.linalg.fields import (
    DrawGeometry,
    Lattice,
    convolution,
    convolution_seconds,
    convolve,
    draws,
    neighbours,
    plan_draws,
    sequential,
)

SKEW = np.array([[1, 0], [0.7, 0.15]])


def matern(distance, smoothness, reach):
    x = np.sqrt(8 * smoothness) * distance / reach
    return {0.5: 1, 1.5: 1 + x, 2.5: 1 + x + x * x / 3}[smoothness] * np.exp(-x)


def spherical(distance, reach):
    x = np.minimum(distance / reach, 1)
    return 1 - 1.5 * x + 0.5 * x**3


def correlation_of(kind, reach):
    return (
        partial(spherical, reach=reach)
        if kind == "spherical"
        else partial(matern, smoothness=kind, reach=reach)
    )


def survey():
    """Simulated sites in the unit square, most of them in tight clusters."""
    rng = np.random.default_rng(0)
    clusters = rng.random((4, 1, 2)) + 0.015 * rng.normal(size=(4, 25, 2))
    return np.vstack([rng.random((80, 2)), clusters.reshape(-1, 2)])


def on_sphere(longitude, latitude):
    lon, lat = np.radians(longitude), np.radians(latitude)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


class Probe:
    """A generator that gives each draw one unit of noise, so the draws are a root of the covariance."""

    def __init__(self):
        self.waves = 0

    def standard_normal(self, shape):
        if len(shape) == 2:
            return np.eye(*shape, k=shape[1] - shape[0])
        # One unit in a real part gives two draws; the imaginary part would only repeat them.
        noise = np.zeros(shape)
        noise[..., 0] = np.eye(shape[0], shape[1] * shape[2], k=self.waves).reshape(shape[:3])
        self.waves += shape[0]
        return noise


def method_of(plan):
    if isinstance(plan, draws._LatticePlan):
        return "circulant"
    return "vecchia" if len(plan.sampler.sequence.sets) > 1 else "dense"


def probed_covariance(plan, points):
    # Two draws for each wave, and as many again, so that the last draws are free for the points' own noise.
    count = points + (4 * plan.embedding.amplitudes.size if method_of(plan) == "circulant" else 0)
    root = np.vstack(plan.draw(Probe(), count))
    return root @ root.T


def implied_variances(plan, at_sites, at_targets):
    """Exact variances of linear combinations, also on a torus too large to probe wave by wave."""
    size = len(plan.sampler.sequence.points)
    if method_of(plan) != "circulant":
        sites, targets = plan.draw(Probe(), size)
        return np.square(at_sites @ sites + at_targets @ targets).sum(axis=1)
    root, given, amplitudes = np.eye(size), len(plan.given_nodes), plan.embedding.amplitudes
    plan.sampler.correlate(root)
    loadings = at_sites @ root[given:]
    images = np.zeros((len(loadings), *plan.enclosing.lattice.shape))
    images[:, *plan.enclosing.targets] = at_targets.reshape(images[:, *plan.enclosing.targets].shape)
    images.reshape(len(images), -1)[:, plan.given_nodes] += loadings[:, :given]
    waves = [np.square(abs(fft.fft2(image, amplitudes.shape)) * amplitudes).sum() for image in images]
    return waves + np.square(loadings[:, given:]).sum(axis=1)


def assert_kriging_residuals_are_right(correlation, sites, targets, method):
    """Within 2%, next to sites, elsewhere and over districts, for exact and for noisy observations."""
    plan, rng = plan_draws(correlation, sites, targets), np.random.default_rng(1)
    assert method_of(plan) == method
    points = targets.points() if isinstance(targets, Lattice) else targets
    cells = np.append(np.argsort(cdist(points, sites).min(axis=1))[:25], rng.choice(len(points), 25))
    districts = [cdist(points, rng.choice(points, n, replace=False)).argmin(axis=1) for n in (1, 5, 20)]
    sums = np.vstack(
        [cells[:, None] == np.arange(len(points)), *(np.unique(d)[:, None] == d for d in districts)]
    )
    among, between = correlation(cdist(sites, sites)), correlation(cdist(sites, points)) @ sums.T
    kriging = np.hstack([linalg.solve(among + noise * np.eye(len(sites)), between) for noise in (1e-9, 0.3)])
    prior = np.tile((sums @ correlation(cdist(points, points)) * sums).sum(axis=1), 2)
    exact = prior + (kriging * (among @ kriging - 2 * np.tile(between, 2))).sum(axis=0)
    assert_allclose(implied_variances(plan, -kriging.T, np.tile(sums, (2, 1))), exact, rtol=0.02)


@pytest.mark.parametrize(
    ("kind", "reach"), [(0.5, 0.05), (0.5, 0.6), (1.5, 0.3), (2.5, 0.2), ("spherical", 0.3)]
)
@pytest.mark.parametrize("steps", [np.eye(2), SKEW], ids=["square", "skew"])
def test_sites_between_the_nodes_of_a_planar_grid(kind, reach, steps):
    lattice, correlation = Lattice((0, 0), steps / 40, (40, 38)), correlation_of(kind, reach * steps[1, 1])
    assert_kriging_residuals_are_right(correlation, survey() @ steps, lattice, "circulant")


@pytest.mark.parametrize(("kind", "reach"), [(0.5, 0.2), (1.5, 0.3), (2.5, 0.2), ("spherical", 0.3)])
def test_a_longitude_latitude_grid(kind, reach):
    cells = Lattice((0, 0), np.eye(2) / 48, (48, 48)).points()
    sites, targets = (on_sphere(170 + 20 * unit[:, 0], 40 + 15 * unit[:, 1]) for unit in (survey(), cells))
    assert_kriging_residuals_are_right(correlation_of(kind, reach / 4), sites, targets, "vecchia")


def test_the_fewer_neighbours_of_a_large_map_suffice(monkeypatch):
    monkeypatch.setattr(neighbours, "_SMALL_LEVEL", 500)
    targets = np.random.default_rng(2).random((2500, 2))
    assert_kriging_residuals_are_right(correlation_of(1.5, 0.3), survey(), targets, "vecchia")


@pytest.mark.parametrize(("reach", "more_sites"), [(8, np.empty((0, 2))), (0.3, [[40, -7], [1.5, 3]])])
def test_a_range_or_a_site_far_beyond_the_grid(reach, more_sites):
    lattice, sites = Lattice((0, 0), np.eye(2) / 40, (40, 40)), np.vstack([survey(), more_sites])
    assert_kriging_residuals_are_right(correlation_of(1.5, reach), sites, lattice, "vecchia")


@pytest.mark.parametrize(("kind", "reach"), [(0.5, 0.3), (0.5, 6), (1.5, 4), (2.5, 2), ("spherical", 5)])
@pytest.mark.parametrize("steps", [np.diag([-1, 1.5]), [[1, 0.2], [-0.5, 0.8]]], ids=["north-up", "skew"])
def test_a_grid_has_the_covariances_of_the_plane_not_the_torus(kind, reach, steps, monkeypatch):
    monkeypatch.setattr(draws, "EXACT_POINTS", 0)
    lattice, correlation = Lattice((5e5, 4e6), steps, (12, 9)), correlation_of(kind, reach)
    sites = lattice.origin + np.array([[0, 0], [3, 4], [3, 4], [-2, 10]]) @ lattice.steps
    plan, points = plan_draws(correlation, sites, lattice), np.vstack([sites, lattice.points()])
    assert method_of(plan) == "circulant"
    assert_allclose(probed_covariance(plan, 0), correlation(cdist(points, points)), atol=1e-8)


def test_sites_on_and_off_the_nodes_keep_their_rows(monkeypatch):
    monkeypatch.setattr(draws, "EXACT_POINTS", 0)
    lattice, correlation = Lattice((0, 0), np.eye(2), (12, 9)), correlation_of(1.5, 3)
    sites = np.array([[2.5, 3.1], [4, 4], [2.5, 3.1], [-0.7, 8.2], [2.51, 3.1], [11, 0], [7, 2.5]])
    plan, points = plan_draws(correlation, sites, lattice), np.vstack([sites, lattice.points()])
    assert method_of(plan) == "circulant"
    # Between nodes a site sees only a window of them, so its covariances are approximate.
    assert_allclose(probed_covariance(plan, len(sites)), correlation(cdist(points, points)), atol=1e-3)


def test_the_two_draws_of_a_transform_are_independent():
    plan = plan_draws(correlation_of(0.5, 1), np.empty((0, 2)), Lattice((0, 0), np.eye(2), (200, 200)))
    sites, targets = plan.draw(np.random.default_rng(0), 3)
    assert sites.shape == (0, 3)
    assert_allclose(np.cov(targets.T), np.eye(3), atol=0.03)


@pytest.mark.parametrize(("site_count", "target_count"), [(0, 1), (1, 0), (0, 0), (0, 50), (30, 400)])
def test_few_points_are_drawn_exactly(site_count, target_count):
    points = np.random.default_rng(0).random((site_count + target_count, 3))
    correlation = correlation_of(2.5, 30)
    plan = plan_draws(correlation, points[:site_count], points[site_count:])
    assert method_of(plan) == "dense"
    assert_allclose(probed_covariance(plan, len(points)), correlation(cdist(points, points)), atol=1e-10)


def test_coincident_points_share_their_values_and_close_ones_nearly_do():
    sites, rng = survey(), np.random.default_rng(0)
    targets = np.vstack([sites, sites, sites + 1e-11, rng.random((1500, 2))])
    at_sites, at_targets = plan_draws(correlation_of(2.5, 0.5), sites, targets).draw(rng, 4)
    first, second, close = at_targets[: 3 * len(sites)].reshape(3, -1, 4)
    assert_array_equal(first, at_sites)
    assert_array_equal(second, at_sites)
    assert_allclose(close, at_sites, atol=1e-5)


def test_draws_are_the_same_on_a_worker_and_with_no_room_for_weights(monkeypatch):
    geometry = DrawGeometry(survey(), np.random.default_rng(0).random((1500, 2)))
    expected = geometry.plan(correlation_of(1.5, 0.3)).draw(np.random.default_rng(1), 2)
    monkeypatch.setattr(sequential, "_KEPT_BYTES", 0)
    plan = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(geometry)).plan(correlation_of(1.5, 0.3))))
    assert_allclose(np.vstack(plan.draw(np.random.default_rng(1), 2)), np.vstack(expected), atol=1e-12)


@pytest.mark.parametrize(
    "correlation", [lambda d: 1.0 * (d < 0.3), lambda d: np.where(d < 0.3, 1 - d, np.nan)]
)
def test_a_function_that_is_no_correlation_raises(correlation):
    with pytest.raises(NumericalError, match="correlation is not"):
        plan_draws(correlation, survey(), Lattice((0, 0), np.eye(2) / 40, (40, 40)))


def test_bad_coordinates_are_refused():
    with pytest.raises(InputError, match=r"targets .* row 1"):
        DrawGeometry(survey(), [[0, 0], [np.nan, 1]])
    with pytest.raises(InputError, match="targets have 3"):
        DrawGeometry(survey(), np.zeros((4, 3)))
    with pytest.raises(InputError, match="steps"):
        Lattice((0, 0), (1, 1), (3, 3))


@pytest.mark.parametrize("tile", [16, 2048])
@pytest.mark.parametrize(("shape", "count"), [((21, 34), 40), ((1, 5), 3), ((4, 4), 0)])
def test_convolution_is_the_direct_sum(shape, count, tile, monkeypatch):
    monkeypatch.setattr(convolution, "_TILE", tile)
    rng = np.random.default_rng(0)
    lattice, correlation = Lattice((3, 4), SKEW, shape), correlation_of(1.5, 15)
    nodes = rng.integers(-10, 45, size=(count, 2))
    nodes = np.vstack([nodes, nodes[:2], nodes[:1] + 10**6])
    weights = rng.normal(size=(len(nodes), 3))
    direct = correlation(cdist(lattice.points(), lattice.origin + nodes @ SKEW)) @ weights
    assert_allclose(convolve(correlation, lattice, nodes, weights), direct, atol=1e-12)


def test_convolution_costs_more_for_more_columns_and_for_nodes_far_outside():
    lattice, nodes = Lattice((0, 0), np.eye(2), (300, 300)), np.array([[0, 0], [299, 299]])
    cost = convolution_seconds(lattice, nodes, 1)
    assert 0 < cost < convolution_seconds(lattice, nodes, 10) < convolution_seconds(lattice, 5 * nodes, 10)
