"""Simulated responses on polygons, and an exact sampler of the field at their cells."""

import geopandas
import numpy as np
import shapely
import xarray as xr
from scipy import optimize, special
from scipy.spatial.distance import cdist


def matern(points, sd, length):
    scaled = np.sqrt(8) * cdist(points, points) / length
    return sd**2 * np.where(scaled > 0, scaled * special.k1(np.maximum(scaled, 1e-12)), 1)


class Districts:
    """Voronoi districts on a square of ``side`` cells, with clustered people and a rough covariate."""

    def __init__(self, seed, side=20, count=25, sd=0.8, length=6.0, slope=0.5, level=-3.0):
        self.rng = rng = np.random.default_rng(seed)
        axis = np.arange(side) + 0.5
        self.points = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
        square = shapely.box(0, 0, side, side)
        cells = shapely.voronoi_polygons(shapely.multipoints(rng.random((count, 2)) * side), extend_to=square)
        self.shapes = shapely.intersection(shapely.get_parts(cells), square)
        self.root = np.linalg.cholesky(matern(self.points, 1, length) + 1e-9 * np.eye(side**2))
        self.rain = 0.8 * self.root @ rng.standard_normal(side**2) + 0.6 * rng.standard_normal(side**2)
        self.people = np.round(300 * rng.lognormal(0, 1, side**2))
        self.predictor = level + slope * self.rain + sd * self.root @ rng.standard_normal(side**2)
        boxes = shapely.box(*(self.points - 0.5).T, *(self.points + 0.5).T)
        self.shares = shapely.area(shapely.intersection(self.shapes[:, None], boxes))
        self.weights = self.shares * self.people
        self.grid = xr.Dataset(
            {name: (("y", "x"), getattr(self, name).reshape(side, side)) for name in ("rain", "people")},
            {"y": axis, "x": axis},
        )

    def dataset(self, **columns):
        return self.grid.lgm.add_regions(geopandas.GeoDataFrame(columns, geometry=self.shapes))

    def counts(self, nugget=0.0):
        noise = nugget * self.rng.standard_normal(len(self.shapes))
        return self.rng.poisson(self.weights @ np.exp(self.predictor) * np.exp(noise))

    @np.errstate(all="ignore")
    def sample(self, log_likelihood, sd, prior_sd, steps=1500, chains=48):
        """Hamiltonian draws of (intercept, slope) and the cells' predictor. Takes a value and its gradient."""
        basis = np.column_stack([np.full_like(self.rain, prior_sd), prior_sd * self.rain, sd * self.root])
        rng = np.random.default_rng(0)

        def log_posterior(white):
            value, slope = log_likelihood(basis @ white)
            return value - np.square(white).sum(axis=0) / 2, basis.T @ slope - white

        def loss(white):
            value, slope = log_posterior(white[:, None])
            return -value[0], -slope[:, 0]

        start = np.linalg.lstsq(basis, self.predictor)[0]
        mode = optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x[:, None]
        steps_along = 1e-5 * np.eye(len(mode))
        hessian = (log_posterior(mode - steps_along)[1] - log_posterior(mode + steps_along)[1]) / 2e-5
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        scale = vectors / np.sqrt(np.maximum(values / 2, 1))
        state, kept = mode.repeat(chains, axis=1), []
        value, slope = log_posterior(state)
        length = np.full(chains, 0.1)
        for step in range(steps):
            momentum = first = rng.standard_normal(state.shape)
            moved, new_slope = state, slope
            for _ in range(12):
                momentum = momentum + length / 2 * (scale.T @ new_slope)
                moved = moved + length * (scale @ momentum)
                new_value, new_slope = log_posterior(moved)
                momentum = momentum + length / 2 * (scale.T @ new_slope)
            gain = new_value - value + (np.square(first) - np.square(momentum)).sum(axis=0) / 2
            accepted = gain > -rng.exponential(size=chains)
            state, slope = np.where(accepted, moved, state), np.where(accepted, new_slope, slope)
            value = np.where(accepted, new_value, value)
            if step < steps // 4:
                length = np.minimum(length * np.where(accepted, 1.04, 0.85), 0.2)
            else:
                kept.append(state)
        draws = np.hstack(kept)
        return prior_sd * draws[:2], basis @ draws
