"""Several blocks as the rows of one system, against published figures and dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import xlgm
from xlgm.model.blocks.block import read_block
from xlgm.model.formula.parsing import parse_formula
from xlgm.workflows.fit import Model, infer_blocks
from xlgm.workflows.options import Options


def block(name, ds, formula, family, shared, own=(), **settings):
    parsed = parse_formula(formula, list(ds.variables))
    return replace(
        read_block(family, ds, parsed, [*shared, *own], "raise"), name=name, components=own, **settings
    )


def fitted(blocks, shared, method="laplace"):
    return infer_blocks(Model(tuple(blocks), shared, None, "raise", Options(method=method)))[1]


def sites(table):
    return xlgm.from_sites(table, x="x", y="y", crs=None)


def test_two_metals_with_one_field_have_the_dense_likelihood(data):
    ds, field = sites(pd.read_csv(data / "meuse.csv")), (xlgm.Matern(1.5, sd=0.4108, range=171.25),)
    figures = {"zinc": (6.9485, -2.5185, 1.0, 0.1326), "lead": (5.6784, -2.0861, 1.1046, 0.0762)}
    blocks = [
        block(
            name,
            ds,
            f"np.log({name}) ~ np.sqrt(dist)",
            xlgm.Gaussian(sd),
            field,
            coefficient_prior={"Intercept": intercept, "np.sqrt(dist)": slope},
            loadings={"field": loading},
        )
        for name, (intercept, slope, loading, sd) in figures.items()
    ]
    assert fitted(blocks, field).integrated.theta.log_evidence == pytest.approx(-11.9364, abs=2e-3)


@pytest.fixture(scope="module")
def simulated():
    """Amounts at 30 sites, and counts at 40 others that fall into five teams."""
    rng = np.random.default_rng(3)
    amounts, counts = (pd.DataFrame(rng.random((size, 2)), columns=["x", "y"]) for size in (30, 40))
    amounts["amount"] = np.sin(5 * amounts.x) + 0.3 * rng.standard_normal(30)
    counts["team"] = rng.choice(list("abcde"), 40)
    counts["count"] = rng.poisson(np.exp(1 - 0.7 * np.sin(5 * counts.x)))
    return amounts, counts


def mixed_blocks(amounts, counts, field, sd):
    prior = {"coefficient_prior": xlgm.priors.Normal(0, 2)}
    teams = (xlgm.IID("team", sd=0.2),)
    return [
        block("amount", sites(amounts), "amount ~ 1", xlgm.Gaussian(sd), field, **prior),
        block(
            "count",
            sites(counts),
            "count ~ 1",
            xlgm.Poisson(),
            field,
            teams,
            loadings={"field": -0.7},
            **prior,
        ),
    ]


def dense_laplace(amounts, counts, sd):
    places, is_count = pd.concat([amounts, counts])[["x", "y"]], np.arange(70) >= 30
    loading, team = np.where(is_count, -0.7, 1), np.r_[np.arange(-30, 0), pd.factorize(counts.team)[0]]
    prior = np.outer(loading, loading) * np.exp(-cdist(places, places) / 0.3) + 4 * np.equal.outer(
        is_count, is_count
    )
    prior += 0.04 * np.equal.outer(team, team) * is_count
    predictor, y = np.zeros(70), np.r_[amounts.amount, counts["count"]]
    for _ in range(50):
        precision = np.where(is_count, np.exp(predictor), sd**-2)
        slope = np.where(is_count, y - np.exp(predictor), (y - predictor) / sd**2)
        weights = np.linalg.solve(prior + np.diag(1 / precision), predictor + slope / precision)
        predictor = prior @ weights
    log_likelihood = stats.norm.logpdf(y[:30], predictor[:30], sd).sum()
    log_likelihood += stats.poisson.logpmf(y[30:], np.exp(predictor[30:])).sum()
    return log_likelihood - weights @ predictor / 2 - np.linalg.slogdet(np.eye(70) + prior * precision)[1] / 2


@pytest.mark.parametrize(("method", "tolerance"), [("laplace", 1e-5), ("nested", 1e-5), ("ep", 0.05)])
def test_unlike_families_at_different_sites(simulated, method, tolerance):
    field = (xlgm.Exponential(sd=1, scale=0.3),)
    part = fitted(mixed_blocks(*simulated, field, 0.3), field, method)
    assert part.predictors[0].coefficient_names == ["amount.Intercept", "count.Intercept"]
    assert part.integrated.theta.log_evidence == pytest.approx(dense_laplace(*simulated, 0.3), abs=tolerance)


def test_a_blocks_own_hyperparameter_is_estimated(simulated):
    field = (xlgm.Exponential(sd=1, scale=0.3),)
    part = fitted(mixed_blocks(*simulated, field, xlgm.priors.Uniform(0.05, 1)), field)
    sds = np.linspace(0.05, 1, 200)
    weights = special.softmax([dense_laplace(*simulated, sd) for sd in sds])
    mean, sd = part.integrated.theta.marginals["amount.family.sd"].moments()
    assert mean == pytest.approx(weights @ sds, abs=0.05 * sd)


def test_a_point_pattern_stacks_with_its_marks(simulated):
    """With no shared component the evidence is the sum of the blocks' own."""
    amounts = simulated[0]
    grid = xr.Dataset(coords={"y": np.arange(0.05, 1, 0.1), "x": np.arange(0.05, 1, 0.1)})
    ds, prior = grid.lgm.add_sites(amounts, x="x", y="y"), xlgm.priors.Normal(0, 5)
    blocks = [
        block("sites", ds, "~ 1", xlgm.PointProcess(), (), coefficient_prior=prior),
        block("marks", ds, "amount ~ 1", xlgm.Gaussian(0.5), (), coefficient_prior=prior),
    ]
    level = optimize.brentq(lambda level: 30 - np.exp(level) - level / 25, 0, 5)
    pattern = 30 * level - np.exp(level) - level**2 / 50 - np.log1p(25 * np.exp(level)) / 2
    marks = stats.multivariate_normal(np.zeros(30), 25 + 0.25 * np.eye(30)).logpdf(amounts.amount)
    assert fitted(blocks, ()).integrated.theta.log_evidence == pytest.approx(pattern + marks, abs=1e-5)
