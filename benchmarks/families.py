"""What a default Tweedie fit costs over the gamma's on the same simulated sites, and likewise a censored fit."""

import argparse

import numpy as np
import pandas as pd
from measure import report, timed

import xlgm


def simulated_survey(count):
    """Amounts of one mean, which follows a covariate and a smooth surface. A third of the Tweedie's are zero."""
    rng = np.random.default_rng(count)
    table = pd.DataFrame(rng.random((count, 2)), columns=["x", "y"]).assign(z=rng.normal(size=count))
    waves = table[["x", "y"]].to_numpy() @ (10 * rng.standard_t(3, (2, 400))) + rng.uniform(0, 2 * np.pi, 400)
    mean = np.exp(3 + 0.5 * table.z.to_numpy() + np.cos(waves).sum(axis=1) / np.sqrt(200))
    dispersion, power = 8.0, 1.5
    parts = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    table["tweedie"] = rng.gamma(
        parts * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    )
    table["gamma"] = rng.gamma(1.0, mean)
    table["log_normal"] = mean * rng.lognormal(0, 0.7, count)
    return xlgm.from_sites(table, x="x", y="y", crs=None)


def seconds(ds, response, family, repeats):
    return timed(lambda: ds.lgm.fit(f"{response} ~ z", family), repeats)[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="+", default=[300, 2000, 20_000])
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    for count in options.sites:
        ds = simulated_survey(count)
        gamma = seconds(ds, "gamma", "gamma", options.repeats)
        ratio = seconds(ds, "tweedie", "tweedie", options.repeats) / gamma
        report(f"{count:,} sites: Tweedie's time over the gamma's ({gamma:.1f} s)", ratio, at_most=2)
        censored = xlgm.Censored("log_normal", below=float(ds["log_normal"].quantile(0.25)))
        ratio = seconds(ds, "log_normal", censored, options.repeats) / gamma
        report(f"{count:,} sites: a log-normal, a quarter censored, over the same", ratio)
