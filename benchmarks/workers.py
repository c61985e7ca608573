"""The gain from a second worker process, on θ evaluation, a large map and the GEV Max step."""

import numpy as np
import xarray as xr
from distributed import Client, LocalCluster
from measure import report, timed
from simulate import survey

import xlgm

BINOMIAL = xlgm.Binomial(trials="examined")


def jobs():
    table, grid = survey(1000)
    ds = grid.lgm.add_sites(table, x="x", y="y")
    exact = [xlgm.Matern(approximation="exact")]
    theta = {"field.sd": np.linspace(0.6, 1.9, 20), "field.range": np.linspace(0.12, 0.45, 20)}
    post = ds.isel(site=slice(300)).lgm.fit("positive ~ 1", BINOMIAL)
    cells = xr.Dataset(coords={axis: np.linspace(0, 1, 800) for axis in ("y", "x")})
    maxima = np.random.default_rng(0).gumbel(size=(50, 700, 700))
    cube = xr.Dataset({"rain": (("year", "y", "x"), maxima)}, {"y": np.arange(700), "x": np.arange(700)})
    return {
        "a whole default fit at 1,000 exact sites": lambda: ds.lgm.fit(
            "positive ~ covariate", BINOMIAL, exact
        ),
        "400 values of θ at 1,000 sites": lambda: ds.lgm.fit(
            "positive ~ covariate", BINOMIAL, exact, method="laplace", integration=theta
        ),
        "a map of 800 × 800 cells": lambda: post.predict(cells, chunks=200).compute(),
        "the GEV Max step on 700 × 700 × 50": lambda: cube.lgm.maximize(
            "rain ~ 1", "gev", replicates="year", approximation="mode"
        ),
    }


if __name__ == "__main__":
    work, seconds = jobs(), {}
    for workers in (1, 2):
        options = {
            "n_workers": workers,
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": None,
        }
        with LocalCluster(**options) as cluster, Client(cluster):
            seconds[workers] = {name: timed(job, 2)[0] for name, job in work.items()}
    for name in work:
        report(
            f"{name} ({seconds[1][name]:.1f} s on one)",
            seconds[1][name] / seconds[2][name],
            at_least=None if "whole" in name else 1.6,
        )
