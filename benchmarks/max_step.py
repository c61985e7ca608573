"""Times the Max step beside its peers, on simulated data.

``--bias`` shows how well many groups under the default priors recover a common truth.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from measure import timed
from scipy import stats

from xlgm.workflows.max_step.maximize import maximize


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    return timed(work, repeats)[0]


def cube(values: np.ndarray) -> xr.Dataset:
    coords = {dim: np.arange(float(size)) for dim, size in zip(("year", "y", "x"), values.shape)}
    return xr.Dataset({"value": (("year", "y", "x"), values)}, coords)


def regression(rng: np.random.Generator) -> bool:
    ds = cube(rng.normal(size=(50, 400, 400)))
    theirs = seconds(lambda: ds["value"].polyfit("year", 1, cov=True))
    print(f"Regression, 400 × 400 × 50: polyfit(cov=True) {theirs:.3f} s")
    met = True
    for dependence, most in (("auto", 3), ("none", 2)):
        ours = seconds(partial(maximize, ds, "value ~ year", replicates="year", dependence=dependence))
        print(
            f"  dependence={dependence!r}: {ours:.3f} s, {ours / theirs:.2f} times (target: at most {most})"
        )
        met &= ours <= most * theirs
    return met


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
    moments = seconds(lambda: ours("moments", ds.isel(y=slice(50))), 1) / (50 * 200)
    print(f"GEV moments, 50 × 200 × 50: {moments * 1e6:.0f} µs a cell")
    return theirs >= 200 * mode


def bias(rng: np.random.Generator) -> bool:
    cases = {
        "heavy-tailed GEV shape, 30 years": (0.35, "gev", stats.genextreme(-0.35), (30, 40, 50)),
        "bounded GEV shape, 30 years": (-0.3, "gev", stats.genextreme(0.3), (30, 40, 50)),
        "log of 4 degrees of freedom, 40 values": (np.log(4), "student_t", stats.t(4), (40, 40, 50)),
        "log of a Poisson rate of 0.2, one count": (
            np.log(0.2),
            "poisson",
            stats.poisson(0.2),
            (1, 200, 200),
        ),
        "logit of 0.02, 20 trials": (np.log(1 / 49), "binomial", stats.bernoulli(0.02), (20, 200, 200)),
    }
    met = True
    for name, (truth, family, distribution, shape) in cases.items():
        ds, line = cube(distribution.rvs(size=shape, random_state=rng)), f"{name}: truth {truth:.3f}"
        for approximation in ("mode", "moments"):
            result = maximize(ds, "value ~ 1", family, replicates="year", approximation=approximation)
            last = result.isel(parameter=-1, other_parameter=-1)
            mean = float(last["estimate"].weighted(1 / last["covariance"]).mean())
            error = float((1 / last["covariance"]).sum()) ** -0.5
            line, met = (
                f"{line}, {approximation} {mean:.3f} ± {error:.3f}",
                met and abs(mean - truth) < 3 * error,
            )
        print(line)
    return met


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    checks = [bias] if "--bias" in sys.argv else [regression, extremes]
    sys.exit(not all([check(generator) for check in checks]))  # noqa: C419  (every check must print)
