"""Simulation-based calibration of a binomial, a Poisson and a Max-and-Smooth model, on simulated data.

    python benchmarks/calibration.py [--simulations 500] [--models binomial poisson max-and-smooth]

Exits with 1 if a model's ranks are not uniform at the 1% level, corrected for its number of quantities.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import xlgm
from xlgm import priors as P


def fit_survey(family, method, sites=40):
    """Only the sites, the covariate and the priors matter: calibration draws its own responses."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((sites, 2)), columns=["x", "y"])
    table = table.assign(z=rng.normal(size=sites), cases=rng.integers(0, 4, sites))
    field = xlgm.Matern(sd=P.Uniform(0.3, 1.5), range=0.4)
    return xlgm.from_sites(table, x="x", y="y", crs=None).lgm.fit(
        "cases ~ z", family, [field], coefficient_prior=P.Normal(0, 0.7), method=method
    )


def fit_lattice(years, side=5):
    coords = {"year": np.arange(years), "y": np.arange(float(side)), "x": np.arange(float(side))}
    values = xr.DataArray(np.random.default_rng(0).normal(size=(years, side, side)), coords)
    return values.to_dataset(name="anomaly").lgm.max_and_smooth(
        "anomaly ~ 1",
        latent=[xlgm.Besag(sd=P.Uniform(0.1, 1))],
        replicates="year",
        coefficient_prior=P.Normal(0, 1),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    models = {
        "binomial": lambda: fit_survey(xlgm.Binomial(trials=5), options.method),
        "poisson": lambda: fit_survey(xlgm.Poisson(exposure=2), options.method),
        "max-and-smooth": lambda: fit_lattice(options.years),
    }
    parser.add_argument("--simulations", type=int, default=500)
    parser.add_argument("--models", nargs="+", choices=models, default=list(models))
    parser.add_argument("--method", default="auto", help="for the binomial and the Poisson model")
    parser.add_argument("--years", type=int, default=50, help="the replicates of Max-and-Smooth")
    parser.add_argument("--seed", type=int, default=0)
    options, uniform = parser.parse_args(), True
    for name in options.models:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xlgm.XlgmWarning)
            posterior = models[name]()
        found = xlgm.calibrate(posterior, options.simulations, seed=options.seed)
        table = found[["p_value", "coverage"]].assign(mean_rank=found["rank"].mean("simulation")).to_pandas()
        corrected = min(1.0, table.p_value.min() * len(table))
        uniform &= corrected > 0.01
        print(f"\n{name}: {options.simulations} simulations, {found.attrs['failures']} failed")
        print(table.round(3).to_string())
        print(f"least p-value, times the number of quantities: {corrected:.3f}", flush=True)
    return int(not uniform)


if __name__ == "__main__":
    sys.exit(main())
