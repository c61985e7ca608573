"""Simulated binomial surveys of up to a million sites, all by default: time, memory and coverage."""

import argparse

import numpy as np
from measure import in_own_process, report, timed
from simulate import scores, survey

import xlgm


def fit_and_map(table, grid, field):
    ds = grid.lgm.add_sites(table, x="x", y="y")
    return ds.lgm.fit("positive ~ covariate", xlgm.Binomial(trials="examined"), [field]).predict()


def run(sites, nu=1, seed=0, range_=0.2):
    table, grid = survey(sites, seed, range_, nu)
    field = xlgm.Matern() if nu == 1 else xlgm.Exponential()
    fit_and_map(table[:900], grid.coarsen(x=8, y=8).mean(), xlgm.Matern(sd=1, range=0.5))
    seconds, maps = timed(lambda: fit_and_map(table, grid, field))
    return seconds, *scores(maps.predictor_mean, maps.predictor_sd, grid.truth)


def scaling(sizes):
    before = None
    for sites in sizes:
        (seconds, error, coverage), peak = in_own_process(run, sites)
        print(f"{sites:,} sites: {seconds:.1f} s, RMSE {error:.4f}")
        report("  coverage", coverage, at_least=0.93, at_most=0.97)
        report("  peak memory", peak, at_most=6, unit="GB")
        if before and sites > 10_000:
            report("  time over that of a tenth of the sites", seconds / before, at_most=6)
        before = seconds
    (seconds, error, coverage), peak = in_own_process(run, 20_000, 0.5)
    print(f"20,000 sites, exponential covariance: {seconds:.1f} s, RMSE {error:.4f}")
    report("  coverage", coverage, at_least=0.93, at_most=0.97)
    report("  peak memory", peak, at_most=3, unit="GB")


def calibration(sizes, seeds):
    for sites in sizes:
        for range_ in (0.1, 0.2, 0.4):
            found = [run(sites, 1, seed + 1, range_)[2] for seed in range(seeds)]
            what = f"coverage, {sites:,} sites, range {range_} (from {min(found):.3f} to {max(found):.3f})"
            report(what, np.mean(found), at_least=0.93, at_most=0.97)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="*", default=[1_000, 10_000, 100_000, 1_000_000])
    parser.add_argument(
        "--seeds", type=int, default=0, help="measure coverage over this many seeds and three ranges"
    )
    arguments = parser.parse_args()
    calibration(arguments.sites, arguments.seeds) if arguments.seeds else scaling(arguments.sites)
