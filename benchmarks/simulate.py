"""The simulated survey that the benchmarks share: a Matérn field on the unit square, and one covariate."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft, special

TRIALS = 30
MAP_SIDE = 256


def matern_raster(rng, side, nu, range_):
    """A unit-variance field on side × side cells, by circulant embedding on a torus four ranges wider."""
    size = fft.next_fast_len(int(side * max(2, 1 + 4 * range_)))
    lags = np.arange(size // 2 + 1) / side
    scaled = np.maximum(np.sqrt(8 * nu) / range_ * np.hypot(lags[:, None], lags), 1e-12)
    quarter = 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)
    mirrored = np.minimum(np.arange(size), size - np.arange(size))
    spectrum = np.maximum(fft.rfft2(quarter[np.ix_(mirrored, mirrored)]).real, 0)
    return fft.irfft2(np.sqrt(spectrum) * fft.rfft2(rng.standard_normal((size, size))), (size, size))[
        :side, :side
    ]


def survey(sites, seed=0, range_=0.2, nu=1):
    """A table of binomial counts, and a 256 × 256 grid with the covariate and the true predictor.

    The field is exact on a raster five times finer than the map, on whose cells the sites lie.
    """
    rng, side = np.random.default_rng(seed), 5 * MAP_SIDE
    field, centres = matern_raster(rng, side, nu, range_), (np.arange(side) + 0.5) / side
    x = y = centres[2::5]
    covariate = np.sin(9 * x) * np.cos(7 * y[:, None]) + 0.5 * rng.standard_normal((MAP_SIDE, MAP_SIDE))
    row, column = np.divmod(rng.choice(side * side, sites, replace=False), side)
    at_sites = -0.5 + 0.5 * covariate[row // 5, column // 5] + field[row, column]
    table = pd.DataFrame({"x": centres[column], "y": centres[row], "examined": TRIALS})
    table["positive"] = rng.binomial(TRIALS, special.expit(at_sites))
    truth = -0.5 + 0.5 * covariate + field[2::5, 2::5]
    return table, xr.Dataset(
        {"covariate": (("y", "x"), covariate), "truth": (("y", "x"), truth)}, {"y": y, "x": x}
    )


def scores(mean, sd, truth):
    """The root mean square error, and how often 95% intervals hold the truth."""
    errors = np.asarray(mean).ravel() - np.asarray(truth).ravel()
    return float(np.sqrt(np.mean(errors**2))), float(np.mean(np.abs(errors) < 1.96 * np.asarray(sd).ravel()))
