"""What a default joint fit costs over the separate fits of its responses: on the Meuse metals, and simulated."""

import argparse

import numpy as np
import pandas as pd
from measure import report, timed
from scipy import special

import xlgm


def metals():
    ds = xlgm.tutorial.open_dataset("meuse")
    return ds, {name: xlgm.Response(f"np.log({name}) ~ np.sqrt(dist)") for name in ("zinc", "lead")}


def simulated(count):
    """A reading at every site, and a prevalence at a third of them, which follow one surface."""
    rng = np.random.default_rng(count)
    table = pd.DataFrame(rng.random((count, 2)), columns=["x", "y"])
    waves = table.to_numpy() @ (10 * rng.standard_t(3, (2, 400))) + rng.uniform(0, 2 * np.pi, 400)
    surface = np.cos(waves).sum(axis=1) / np.sqrt(200)
    table["reading"] = 5 + 2 * surface + rng.standard_normal(count)
    table["positive"] = np.where(table.index % 3, np.nan, rng.binomial(20, special.expit(-1 - surface)))
    responses = {
        "reading": xlgm.Response("reading ~ 1"),
        "positive": xlgm.Response("positive ~ 1", xlgm.Binomial(trials=20)),
    }
    return xlgm.from_sites(table, x="x", y="y", crs=None), responses


def compare(name, ds, responses, repeats):
    separate = timed(lambda: [ds.lgm.fit(one.formula, one.family) for one in responses.values()], repeats)[0]
    joint = timed(lambda: ds.lgm.fit_joint(responses), repeats)[0]
    report(f"{name}: joint over separate ({separate:.1f} s)", joint / separate, at_most=3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="*", default=[300, 2000, 20_000])
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    compare("Meuse zinc and lead", *metals(), options.repeats)
    for count in options.sites:
        compare(f"{count:,} sites", *simulated(count), options.repeats)
