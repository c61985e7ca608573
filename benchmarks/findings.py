"""False alarms and power of the findings ``nugget`` and ``residuals``, on simulated surveys.

    python benchmarks/findings.py [--surveys 8] [--rows 240] [--integration mode] [--seed 0] [--situations ...]

Each situation is simulated ``--surveys`` times for every layout and family that it applies to.
"""

import argparse
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import xlgm


def even(rng, rows):
    return rng.random((rows, 2))


def clusters(rng, rows):
    """Eight plots, up to a thousand times their width apart."""
    return 400 * rng.random((8, 2))[rng.integers(8, size=rows)] + 0.4 * rng.random((rows, 2))


def transects(rng, rows):
    return np.column_stack([rng.random(rows), rng.integers(5, size=rows) / 4])


def repeats(rng, rows):
    """A third as many places as rows, visited unequally often."""
    return rng.random((rows // 3, 2))[rng.integers(rows // 3, size=rows)]


LAYOUTS = [even, clusters, transects, repeats]
# By name: the family to fit, and a draw of the response for a predictor.
FAMILIES = {
    "gaussian": ("gaussian", lambda rng, eta: rng.normal(eta, 0.4)),
    "known sd": (xlgm.Gaussian(0.3), lambda rng, eta: rng.normal(eta, 0.3)),
    "poisson": ("poisson", lambda rng, eta: rng.poisson(5 * np.exp(eta))),
    "rare counts": ("poisson", lambda rng, eta: rng.poisson(0.4 * np.exp(eta))),
    "binomial": (xlgm.Binomial(20), lambda rng, eta: rng.binomial(20, special.expit(eta - 0.5))),
    "binary": ("binomial", lambda rng, eta: rng.binomial(1, special.expit(eta))),
    "negative binomial": ("negative_binomial", lambda rng, eta: rng.poisson(rng.gamma(5, np.exp(eta)))),
    "gamma": ("gamma", lambda rng, eta: rng.gamma(4, np.exp(eta) / 4)),
}
WITHOUT_DISPERSION = ["known sd", "poisson", "rare counts", "binomial"]


class Situation(NamedTuple):
    """The truth has ``fields`` as (sd, range), and independent noise of sd ``noise`` for each place."""

    topics: tuple[str, ...]
    fields: list[tuple[float, float]]
    noise: float
    latent: list
    families: list[str] = list(FAMILIES)  # noqa: RUF012


# The range's prior is stated, and allows every range below, so that the rates do not rest on the default one.
FIELD = xlgm.Matern()
SITUATIONS = {
    "sound field": Situation(("nugget", "residuals"), [(0.8, 0.3)], 0, [FIELD]),
    "sound short field": Situation(("nugget",), [(0.8, 0.1)], 0, [FIELD], WITHOUT_DISPERSION),
    "sound no field": Situation(("residuals",), [], 0, []),
    "noise alone": Situation(("residuals",), [], 0.6, []),
    "missing nugget": Situation(("nugget",), [(0.8, 0.5)], 0.5, [FIELD], WITHOUT_DISPERSION),
    "missing field": Situation(("residuals",), [(0.8, 0.3)], 0, []),
    "field as nugget": Situation(("residuals",), [(0.8, 0.3)], 0, [xlgm.Nugget()], WITHOUT_DISPERSION),
    "one field for two": Situation(
        ("residuals",), [(0.5, 0.08), (0.8, 1.0)], 0, [FIELD], ["gaussian", "poisson"]
    ),
    "missing long scale": Situation(
        ("residuals",), [(0.5, 0.08), (0.8, 1.0)], 0, [xlgm.Matern(range=0.08)], ["gaussian", "poisson"]
    ),
    "missing short scale": Situation(
        ("residuals",), [(0.5, 0.08), (0.8, 1.0)], 0, [xlgm.Matern(sd=0.8, range=1.0)], ["gaussian", "gamma"]
    ),
}


def simulate(rng, situation, layout, family, rows):
    points = layout(rng, rows)
    places, place = np.unique(points, axis=0, return_inverse=True)
    latent = situation.noise * rng.normal(size=len(places))
    for sd, range_ in situation.fields:
        scaled = np.maximum(np.sqrt(8) * cdist(places, places) / range_, 1e-9)
        root = np.linalg.cholesky(scaled * special.k1(scaled) + 1e-8 * np.eye(len(places)))
        latent += sd * root @ rng.normal(size=len(places))
    # The covariate is partly smooth in space, as real ones are.
    covariate = np.sin(6 * points[:, 0]) + 0.5 * rng.normal(size=rows)
    response = FAMILIES[family][1](rng, 0.4 * covariate + latent[place])
    table = pd.DataFrame(points, columns=["x", "y"]).assign(covariate=covariate, response=response)
    return xlgm.from_sites(table, crs=None)


def outcomes(name, options):
    situation = SITUATIONS[name]
    rng = np.random.default_rng([options.seed, list(SITUATIONS).index(name)])
    for layout, family, _ in itertools.product(LAYOUTS, situation.families, range(options.surveys)):
        ds = simulate(rng, situation, layout, family, options.rows)
        post = ds.lgm.fit(
            "response ~ covariate", FAMILIES[family][0], situation.latent, integration=options.integration
        )
        found = {finding.topic for finding in post.check().findings}
        for topic in situation.topics:
            yield {"topic": topic, "layout": layout.__name__, "family": family, "found": topic in found}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--surveys", type=int, default=8)
    parser.add_argument("--rows", type=int, default=240)
    parser.add_argument("--integration", default="mode")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--situations", nargs="+", choices=SITUATIONS, default=list(SITUATIONS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", xlgm.XlgmWarning)
    for name in options.situations:
        for topic, table in pd.DataFrame(outcomes(name, options)).groupby("topic"):
            print(f"{name}: {topic} in {table.found.sum()} of {len(table)} ({table.found.mean():.1%})")
            for column in ("layout", "family"):
                counts = table.groupby(column, sort=False).found.agg(["sum", "size"])
                print(
                    "   ",
                    ", ".join(f"{label} {found}/{size}" for label, found, size in counts.itertuples()),
                    flush=True,
                )
