"""Coverage of Max-and-Smooth on simulated cubes whose replicates are dependent, beside each cell fitted alone.

The truth is drawn from the model: each parameter is a constant, a Besag field and a nugget. The weather is
Gaussian noise, blurred in space and autoregressive in time, and for maxima mapped to GEV margins.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft, ndimage, signal, special, stats

import xlgm
from xlgm.posterior.validation.replicates import _unsmoothed

# By name: the blur's sd in cells, and the lag-1 correlation.
WEATHER = {
    "independent": (0, 0),
    "shared, 1 cell": (1, 0),
    "shared, 3 cells": (3, 0),
    "AR(1) 0.25": (0, 0.25),
    "AR(1) 0.5": (0, 0.5),
    "1 cell and 0.25": (1, 0.25),
    "3 cells and 0.5": (3, 0.5),
}
LEVEL = xlgm.GEV.return_level(100)


def field(rng, side, sd):
    """A Besag field of this sd, and a nugget of a third of it."""
    spectrum = np.add.outer(*[2 - 2 * np.cos(np.pi * np.arange(side) / side)] * 2)
    spectrum[0, 0] = np.inf
    besag = fft.idctn(rng.normal(size=(side, side)) / np.sqrt(spectrum), norm="ortho")
    return sd * (besag + rng.normal(size=(side, side)) / 3)


def weather(rng, years, side, blur, memory):
    """Standard normal in every cell and year."""
    wide, start = side + 8 * blur, 20
    impulse = np.zeros((wide, wide))
    impulse[0, 0] = 1
    noise = ndimage.gaussian_filter(
        rng.normal(size=(years + start, wide, wide)), (0, blur, blur), mode="wrap"
    )
    noise /= np.linalg.norm(ndimage.gaussian_filter(impulse, blur, mode="wrap"))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[start:, :side, :side]


def cube(values):
    coords = {dim: np.arange(float(size)) for dim, size in zip(("year", "y", "x"), values.shape)}
    return xr.Dataset({"value": (("year", "y", "x"), values)}, coords)


def trends(rng, blur, memory, years=40, side=20):
    truth = field(rng, side, 0.01)
    noise = np.exp(field(rng, side, 0.1)) * weather(rng, years, side, blur, memory)
    time = np.arange(years)[:, None, None] - (years - 1) / 2
    return cube(field(rng, side, 0.5) + truth * time + noise), truth


def maxima(rng, blur, memory, years=50, side=12):
    location, log_scale, shape = 30 + field(rng, side, 1.5), 2 + field(rng, side, 0.1), 0.1
    shares = special.ndtr(weather(rng, years, side, blur, memory))
    values = stats.genextreme.ppf(shares, -shape, location, np.exp(log_scale))
    return cube(values), LEVEL(location, log_scale, shape)


def fit_trends(ds, dependence, integration):
    # The other two parameters are smoothed apart from the trend, so they need no fields here.
    latent = {"Intercept": [], "log_variance": []}
    post = ds.lgm.max_and_smooth(
        "value ~ year", latent=latent, replicates="year", dependence=dependence, integration=integration
    )
    return post, post.predict(quantiles=[0.025, 0.975]), "year", lambda sample: sample[1]


def fit_maxima(ds, dependence, integration):
    post = ds.lgm.max_and_smooth(
        "value ~ 1", "gev", {"shape": []}, replicates="year", dependence=dependence, integration=integration
    )
    maps = post.predict(derived={"level": LEVEL}, quantiles=[0.025, 0.975])
    return post, maps, "level", lambda sample: LEVEL(*sample)


def scores(truth, centre, lower, upper):
    truth, centre, lower, upper = (np.ravel(values) for values in (truth, centre, lower, upper))
    return np.mean((lower < truth) & (truth < upper)), np.mean((centre - truth) ** 2), np.mean(upper - lower)


def one_cube(ds, truth, fit, integration, with_none):
    post, maps, name, function = fit(ds, "auto", integration)
    found = {"auto": scores(truth, maps[f"{name}_mean"], *maps[f"{name}_quantile"])}
    # Each cell's own estimate, with the same allowance for serial correlation.
    joint, sources = _unsmoothed(post._fitted)
    lower, median, upper = np.quantile(function(joint.sample(sources)), [0.025, 0.5, 0.975], axis=1)
    found["alone"] = scores(truth.ravel()[post._fitted.observations.index], median, lower, upper)
    if with_none:
        maps = fit(ds, "none", integration)[1]
        found["none"] = scores(truth, maps[f"{name}_mean"], *maps[f"{name}_quantile"])
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quantity", choices=["trends", "levels"])
    parser.add_argument("--cubes", type=int, default=40)
    parser.add_argument("--none", type=int, default=10, help="how many of them to fit with dependence='none'")
    parser.add_argument("--weather", type=int, nargs="*", default=range(len(WEATHER)), help="rows to run")
    parser.add_argument("--integration", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    simulate, fit = (trends, fit_trends) if options.quantity == "trends" else (maxima, fit_maxima)
    warnings.simplefilter("ignore", xlgm.XlgmWarning)
    for row in options.weather:
        (label, settings), rng = list(WEATHER.items())[row], np.random.default_rng(10 * options.seed + row)
        runs = [
            one_cube(*simulate(rng, *settings), fit, options.integration, number < options.none)
            for number in range(options.cubes)
        ]
        line = f"{label:<17}"
        for scheme in runs[0]:
            table = pd.DataFrame([run[scheme] for run in runs if scheme in run])
            (coverage, squares, width), error = table.mean(), table[0].sem()
            line += (
                f" | {scheme} covers {coverage:.3f} ± {error:.3f}, rmse {squares**0.5:.3g}, width {width:.3g}"
            )
        print(line, flush=True)
