"""The Max step against its peers, on simulated data. Run: python benchmarks/max_step.py"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

import dask
import numpy as np
import xarray as xr
from scipy import stats

from xlgm.workflows.maximize import maximize


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The best of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def cube(values: np.ndarray) -> xr.Dataset:
    coords = {dim: np.arange(float(size)) for dim, size in zip(("year", "y", "x"), values.shape)}
    return xr.Dataset({"value": (("year", "y", "x"), values)}, coords)


def regression(rng: np.random.Generator) -> bool:
    ds = cube(rng.normal(size=(50, 400, 400)))
    ours = seconds(lambda: maximize(ds, "value ~ year", replicates="year"))
    theirs = seconds(lambda: ds["value"].polyfit("year", 1, cov=True))
    print(f"Regression, 400 × 400 × 50: {ours:.3f} s; polyfit(cov=True) {theirs:.3f} s")
    print(f"  {ours / theirs:.2f} times polyfit (target: at most 2)")
    return ours <= 2 * theirs


def extremes(rng: np.random.Generator) -> bool:
    ds = cube(stats.genextreme.rvs(-0.1, 30, 8, size=(50, 200, 200), random_state=rng))
    cells, some = 200 * 200, ds["value"].values[:, 0, :40].T

    def ours(approximation: str, data: xr.Dataset = ds) -> None:
        maximize(data, "value ~ 1", "gev", replicates="year", approximation=approximation)

    mode = seconds(lambda: ours("mode")) / cells
    theirs = seconds(lambda: [stats.genextreme.fit(series) for series in some], 1) / len(some)
    print(
        f"GEV mode, 200 × 200 × 50: {mode * 1e6:.1f} µs a cell; genextreme.fit {theirs * 1e3:.1f} ms a cell"
    )
    print(f"  {theirs / mode:,.0f} times faster (target: at least 200)")
    with dask.config.set(num_workers=1):
        alone = seconds(lambda: ours("mode"), 2) / cells
    print(f"  all threads are {alone / mode:.2f} times as fast as one")
    moments = seconds(lambda: ours("moments", ds.isel(y=slice(50))), 1) / (50 * 200)
    print(f"GEV moments, 50 × 200 × 50: {moments * 1e6:.0f} µs a cell")
    return theirs >= 200 * mode


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    sys.exit(0 if all([regression(generator), extremes(generator)]) else 1)
