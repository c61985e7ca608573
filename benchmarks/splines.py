"""`Spline` on simulated curves: the coverage of its bands, its error beside SciPy's smoothing spline, and its time.

python benchmarks/splines.py [data sets for each curve]
"""

import sys
import time

import numpy as np
import pandas as pd
import xarray as xr
from measure import report
from scipy.interpolate import make_smoothing_spline

import xlgm


def even(rng, size):
    return rng.random(size)


def skewed(rng, size):
    return rng.gamma(2.0, 0.12, size)


def very_skewed(rng, size):
    return rng.lognormal(-4, 1.5, size)


def two_bumps(z):
    return (0.2 * z**11 * (10 * (1 - z)) ** 6 + 10 * (10 * z) ** 3 * (1 - z) ** 10) / 4


#: The covariate's distribution, the curve, the number of observations and the noise's sd.
CURVES = {
    "one wave": (even, lambda z: np.sin(2 * np.pi * z), 200, 0.3),
    "four waves": (even, lambda z: np.sin(8 * np.pi * z), 400, 0.3),
    "two bumps": (even, two_bumps, 300, 0.4),
    "a threshold": (even, lambda z: np.tanh(10 * (z - 0.5)), 200, 0.3),
    "a line": (even, lambda z: 2 * z, 100, 0.5),
    "saturation, skewed": (skewed, lambda z: 3 * z / (0.2 + z), 300, 0.3),
    "a logarithm, very skewed": (very_skewed, lambda z: np.log(z) / 2, 300, 0.3),
}


def smoothing_spline(z, y):
    """SciPy's, with the penalty of least GCV on a logarithmic grid, which does not depend on the units of z."""
    # Values that nearly coincide make its banded factorisation fail, so they are pooled.
    places, index, counts = np.unique(np.sqrt(z).round(3) ** 2, return_inverse=True, return_counts=True)
    means, best = np.bincount(index, y) / counts, (np.inf, None)
    for penalty in np.geomspace(1e-10, 1e2, 49):
        hat = make_smoothing_spline(places, np.eye(len(places)), counts, lam=penalty)
        at_places = hat(places)
        score = np.square(y - (at_places @ means)[index]).sum() / (len(y) - np.trace(at_places)) ** 2
        best = min(best, (score, hat), key=lambda pair: pair[0])
    return best[1](z) @ means


def accuracy(data_sets):
    for name, (draw, curve, size, noise) in CURVES.items():
        covered, own, other = [], [], []
        for seed in range(data_sets):
            rng = np.random.default_rng(seed)
            z = draw(rng, size)
            truth = curve(z)
            y = truth + noise * rng.standard_normal(size)
            post = xr.Dataset({"z": ("row", z), "y": ("row", y)}).lgm.fit("y ~ 1", latent=[xlgm.Spline("z")])
            found = post.predict(quantiles=[0.025, 0.975])
            low, high = found.predictor_quantile.transpose("quantile", ...).values
            covered.append(np.mean((low < truth) & (truth < high)))
            own.append(np.mean((found.predictor_mean.values - truth) ** 2))
            other.append(np.mean((smoothing_spline(z, y) - truth) ** 2))
        report(f"{name}: coverage of the 95% band", np.mean(covered), at_least=0.92, at_most=0.98)
        report(f"{name}: RMSE over that of SciPy by GCV", np.sqrt(np.mean(own) / np.mean(other)), at_most=1.1)


def cpu_seconds(job):
    start = time.process_time()
    job()
    return time.process_time() - start


def cost(size, family):
    rng = np.random.default_rng(0)
    x, y, z = rng.random((3, size))
    waves, phases = rng.normal(0, 8, (2, 100)), rng.uniform(0, 2 * np.pi, 100)
    predictor = 0.1 * np.cos(np.column_stack([x, y]) @ waves + phases).sum(axis=1) + 0.5 * np.sin(5 * z)
    value = rng.poisson(np.exp(1 + predictor)) if family == "poisson" else rng.normal(predictor, 0.3)
    ds = xlgm.from_sites(pd.DataFrame({"x": x, "y": y, "z": z, "value": value}), x="x", y="y", crs=None)
    jobs = [
        lambda: ds.lgm.fit("value ~ z", family, [xlgm.Matern()]),
        lambda: ds.lgm.fit("value ~ 1", family, [xlgm.Matern(), xlgm.Spline("z")]),
    ]
    linear, spline = np.min([list(map(cpu_seconds, jobs)) for _ in range(2)], axis=0)
    report(f"{size:,} {family} sites: time over the line's {linear:.1f} s", spline / linear, at_most=2)


if __name__ == "__main__":
    accuracy(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
    for case in [(200, "gaussian"), (500, "gaussian"), (500, "poisson"), (5_000, "gaussian")]:
        cost(*case)
