"""What the default method costs over Laplace's on the two simulated small-count surveys in a folder."""

import sys
from pathlib import Path

from measure import report, timed

import xlgm
from xlgm.priors import Normal, Uniform

FIELD = xlgm.Exponential(sd=Uniform(0.2, 4), scale=Uniform(0.03, 0.6))


def seconds(ds, method):
    options = {"coefficient_prior": Normal(0, 3), "method": method}
    return timed(lambda: ds.lgm.fit("positive ~ 1", xlgm.Binomial("examined"), [FIELD], **options), 5)[0]


if __name__ == "__main__":
    for name in ("small_counts", "binary"):
        ds = xlgm.from_sites(Path(sys.argv[1]) / f"{name}.csv", x="x", y="y", crs=None)
        laplace = seconds(ds, "laplace")
        report(
            f"{name}: the default's time over Laplace's ({laplace:.2f} s)",
            seconds(ds, "auto") / laplace,
            at_most=3,
        )
