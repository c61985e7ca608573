"""The composite design against a grid or a long chain, on simulated surveys whose θ is skewed.

    python benchmarks/integration.py [--seeds 3] [--models NAME ...]

Each row gives the worst over the seeds and over the hyperparameters, coefficients or cells.
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import xlgm
from xlgm.inference.theta import integrate, metropolis

# The formula, the family, the components, and the sd of the simulated noise.
MODELS = {
    "Matérn, binomial": ("positive ~ 1", xlgm.Binomial("examined"), [xlgm.Matern()], 0.0),
    "Matérn and noise": ("value ~ 1", "gaussian", [xlgm.Matern()], 0.5),
    "Matérn, noise near zero": ("value ~ 1", "gaussian", [xlgm.Matern()], 0.1),
    "6 groups and noise": ("grouped ~ 1", "gaussian", [xlgm.IID("group")], 0.5),
    "8 years and noise": ("yearly ~ 1", "gaussian", [xlgm.AR1("year")], 0.5),
    "Matérn, groups, years, noise": (
        "total ~ 1",
        "gaussian",
        [xlgm.Matern(), xlgm.IID("group"), xlgm.AR1("year")],
        0.5,
    ),
}


def simulated(seed, noise, sites=150):
    rng, years = np.random.default_rng(seed), np.arange(8)
    points, group, year = rng.random((sites, 2)), rng.integers(0, 6, sites), rng.integers(0, 8, sites)
    scaled = np.maximum(np.sqrt(8) / 0.3 * cdist(points, points), 1e-9)
    field = np.linalg.cholesky(scaled * special.k1(scaled) + 1e-8 * np.eye(sites)) @ rng.normal(size=sites)
    by_year = (np.linalg.cholesky(0.6 ** abs(years[:, None] - years)) @ rng.normal(0, 0.3, 8))[year]
    by_group, errors = rng.normal(0, 0.3, 6)[group], rng.normal(0, noise, sites)
    return pd.DataFrame(points, columns=["x", "y"]).assign(
        group=group,
        year=year,
        examined=20,
        positive=rng.binomial(20, special.expit(field)),
        value=field + errors,
        grouped=by_group + errors,
        yearly=by_year + errors,
        total=field + by_group + by_year + errors,
    )


def fit(model, seed, integration):
    """The summary, the log evidence, a map, and the troubles."""
    formula, family, latent, noise = MODELS[model]
    table = simulated(seed, noise)
    post = xlgm.from_sites(table, crs=None).lgm.fit(
        formula, family, latent, integration=integration, method="laplace"
    )
    elsewhere = table.assign(x=table.y, y=table.x)
    troubles = post._fitted.parts[0].integrated.theta.troubles
    return post.summary(), post.log_evidence, post.predict(elsewhere), troubles


def reference(model, seed):
    if len(MODELS[model][2]) == 1:
        return fit(model, seed, "grid")
    with mock.patch.multiple(metropolis, _WANTED_SIZE=1_500, _MOST_EVALUATIONS=30_000):
        return fit(model, seed, "metropolis")


def errors(model, seed):
    rule, counts = integrate.composite_design, []

    def counted(surface, *arguments, **options):
        before = len(surface._known)
        design = rule(surface, *arguments, **options)
        counts.append(len(surface._known) - before)
        return design

    with mock.patch.object(integrate, "composite_design", counted):
        ours, log_evidence, maps, troubles = fit(model, seed, "ccd")
    theirs, true_log_evidence, true_maps, _ = reference(model, seed)
    width, theta = theirs.upper - theirs.lower, theirs.index != "Intercept"
    sd = true_maps.predictor_sd
    return {
        "evaluations": counts[-1],
        "medians (sd)": (abs(ours["median"] - theirs["median"]) / (width / 3.92))[theta].max(),
        "widths": abs((ours.upper - ours.lower) / width - 1)[theta].max(),
        "log evidence": abs(log_evidence - true_log_evidence),
        "intercept's sd": abs(ours.sd / theirs.sd - 1)["Intercept"],
        "map means (sd)": float(abs((maps.predictor_mean - true_maps.predictor_mean) / sd).max()),
        "map sds": float(abs(maps.predictor_sd / sd - 1).max()),
        "troubles": len(troubles),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", xlgm.XlgmWarning)
    worst = {
        model: pd.DataFrame([errors(model, seed) for seed in range(options.seeds)]).max()
        for model in options.models
    }
    print(pd.DataFrame(worst).T.round(3).to_string())


if __name__ == "__main__":
    main()
