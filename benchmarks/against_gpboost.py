"""xlgm beside GPBoost, from a table to a map of mean and sd: warm, on 2 threads, in one run.

GPBoost gives plug-in estimates. It runs exact on the small jobs, and with Vecchia's approximation and a
Cholesky factorisation on the large ones. Each job runs in its own process, to measure its peak memory.
"""

import argparse
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import xarray as xr
from measure import in_own_process, report, timed
from simulate import scores, survey

THREADS = 2


def real_job(name):
    """A table with x, y, response, size and covariates, and a 187 × 103 grid around it."""
    import xlgm

    ds = xlgm.tutorial.open_dataset(name)
    response, size = ("counts", "time") if name == "rongelap" else ("infected", "examined")
    table = pd.DataFrame({"x": ds.site_x, "y": ds.site_y, "response": ds[response], "size": ds[size]})
    if name == "loaloa":
        table[["x", "y"]] /= 1000
    x, y = (
        np.linspace(table[axis].min(), table[axis].max(), count) for axis, count in (("x", 187), ("y", 103))
    )
    return table, xr.Dataset(coords={"y": y, "x": x})


def job_of(name):
    if not isinstance(name, int):
        return real_job(name)
    table, grid = survey(name)
    return table.rename(columns={"positive": "response", "examined": "size"}), grid


def by_xlgm(name, table, grid, integration):
    import xlgm

    family = xlgm.Poisson(exposure="size") if name == "rongelap" else xlgm.Binomial(trials="size")
    field = xlgm.Matern() if isinstance(name, int) else xlgm.Exponential()
    formula = "response ~ covariate" if "covariate" in grid else "response ~ 1"
    post = grid.lgm.add_sites(table, x="x", y="y").lgm.fit(formula, family, [field], integration=integration)
    maps = post.predict()
    return maps.predictor_mean.values, maps.predictor_sd.values


def by_gpboost(name, table, grid, integration):
    import gpboost

    sites, cells = table[["x", "y"]].to_numpy(), np.reshape(np.meshgrid(grid.x, grid.y), (2, -1)).T
    design, at_cells = np.ones((len(table), 1)), np.ones((len(cells), 1))
    if "covariate" in grid:
        nearest = grid.covariate.sel(x=xr.DataArray(table.x), y=xr.DataArray(table.y), method="nearest")
        design, at_cells = np.c_[design, nearest], np.c_[at_cells, grid.covariate.values.ravel()]
    options = {"cov_function": "exponential"}
    if isinstance(name, int):
        options = {"cov_function": "matern", "cov_fct_shape": 1.0, "gp_approx": "vecchia"}
    counts, size = table.response.to_numpy(float), table["size"].to_numpy(float)
    poisson = name == "rongelap"
    model = gpboost.GPModel(
        gp_coords=sites,
        likelihood="poisson" if poisson else "binomial_logit",
        weights=None if poisson else size,
        matrix_inversion_method="cholesky",
        num_parallel_threads=THREADS,
        **options,
    )
    model.fit(counts if poisson else counts / size, design, offset=np.log(size) if poisson else None)
    extra = {"offset": np.log(size), "offset_pred": np.zeros(len(cells))} if poisson else {}
    found = model.predict(
        gp_coords_pred=cells, X_pred=at_cells, predict_var=True, predict_response=False, **extra
    )
    return found["mu"], np.sqrt(found["var"])


def run(tool, name, integration="auto"):
    """Seconds, and the map's mean and sd, after a run that warms the same code."""
    import dask

    table, grid = job_of(name)
    with dask.config.set(num_workers=THREADS):
        if isinstance(name, int):
            tool(name, table[: 900 if tool is by_xlgm else 40], grid.coarsen(x=8, y=8).mean(), "mode")
        return timed(lambda: tool(name, table, grid, integration), 1 if isinstance(name, int) else 6)


def seconds_of(statement, setup="pass"):
    code = (
        f"import time; {setup}; start = time.perf_counter(); {statement}; print(time.perf_counter() - start)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code], text=True)) for _ in range(3))


def small_jobs():
    for name in ("rongelap", "loaloa"):
        (theirs, (their_mean, their_sd)), their_peak = in_own_process(run, by_gpboost, name)
        print(f"\n{name}: GPBoost {theirs:.3f} s, {their_peak:.2f} GB")
        for integration, target in (("mode", 2), ("auto", 0.67)):
            (ours, (mean, _)), peak = in_own_process(run, by_xlgm, name, integration)
            report(
                f"  speed over GPBoost, integration={integration!r} ({ours:.3f} s, {peak:.2f} GB)",
                theirs / ours,
                at_least=target,
            )
        report(
            "  root mean square difference of the maps, in sds",
            np.sqrt(np.mean(((mean.ravel() - their_mean) / their_sd) ** 2)),
        )


def surveys(sizes):
    first = None
    for sites in sizes:
        truth = survey(sites)[1].truth
        (ours, found), peak = in_own_process(run, by_xlgm, sites)
        error, coverage = scores(*found, truth)
        print(f"\n{sites:,} simulated sites: xlgm {ours:.2f} s, {peak:.2f} GB, RMSE {error:.4f}")
        report("  coverage of 95% intervals", coverage, at_least=0.93, at_most=0.97)
        if sites > 10_000:
            if first:
                report("  time over GPBoost's for 1,000 sites", ours / first, at_most=1)
            continue
        (theirs, their_found), their_peak = in_own_process(run, by_gpboost, sites)
        their_error, their_coverage = scores(*their_found, truth)
        first = theirs if sites == 1_000 else first
        print(
            f"  GPBoost {theirs:.2f} s, {their_peak:.2f} GB, RMSE {their_error:.4f}, coverage {their_coverage:.3f}"
        )
        report("  speed over GPBoost", theirs / ours, at_least=5 if sites <= 1_000 else 15)
        report("  RMSE over GPBoost's", error / their_error, at_most=1.02)


def start_up():
    print()
    report(
        "import xlgm, after xarray and rioxarray",
        seconds_of("import xlgm", "import xarray, rioxarray"),
        at_most=0.3,
        unit="s",
    )
    data = "xlgm.tutorial.open_dataset('simulated_survey')"
    first = f"{data}.lgm.fit('positive ~ elevation', xlgm.Binomial('examined')).predict()"
    report(
        "first fit and map in a new process (250 simulated sites)", seconds_of(first, "import xlgm"), unit="s"
    )
    report("  the same again", seconds_of(first, f"import xlgm; {first}"), unit="s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="*", default=[1_000, 10_000, 100_000])
    parser.add_argument("--skip-small", action="store_true")
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = str(THREADS)
    if not arguments.skip_small:
        small_jobs()
        start_up()
    surveys(arguments.sites)
