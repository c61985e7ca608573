"""Priors, gradients and the rules that integrate over θ."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from textbook import assert_summaries_agree, distances, matern, on_plane, survey

import xlgm
from xlgm import priors as P
from xlgm.model.hyperparameters import Hyperparameter
from xlgm.model.priors import PCCorrelation

TABLE = survey(80)
DS = on_plane(TABLE, 0.2)
RATE = -np.log(0.05)
PRIORS = [
    (P.Uniform(0.2, 3), stats.uniform(0.2, 2.8)),
    (P.Normal(0.5, 1), stats.truncnorm(-0.5, np.inf, 0.5, 1)),
    (P.LogNormal(0.2, 0.7), stats.lognorm(0.7, scale=np.exp(0.2))),
    (P.Exponential(2), stats.expon(scale=0.5)),
    (P.Gamma(3, 2), stats.gamma(3, scale=0.5)),
    (P.InverseGamma(3, 2), stats.invgamma(3, scale=2)),
    (P.PCSd(2, 0.05), stats.expon(scale=2 / RATE)),
    (P.PCRange(0.3, 0.05), stats.invgamma(1, scale=0.3 * RATE)),
]


@pytest.mark.parametrize(("prior", "expected"), PRIORS, ids=lambda prior: type(prior).__name__)
@pytest.mark.parametrize(("on", "power"), [(None, 1), ("variance", 2), ("precision", -2)])
def test_priors_match_scipy_on_every_scale(prior, expected, on, power):
    from dataclasses import replace

    sd, values = Hyperparameter("field.sd", replace(prior, on=on), 1.0), np.array([0.7, 1.0, 1.5])
    np.testing.assert_allclose(
        sd.log_prior(values), expected.logpdf(values**power) + np.log(abs(power) * values ** (power - 1))
    )
    np.testing.assert_allclose(
        sd.prior_cdf(values), (expected.cdf if power > 0 else expected.sf)(values**power)
    )
    z = np.linspace(-30, 30, 60001) if np.isinf(sd.bounds[1]) else np.linspace(-7, 7, 1401)
    assert np.trapezoid(np.exp(sd.log_prior(sd.to_value(z)) + sd.log_jacobian(z)), z) == pytest.approx(
        1, abs=1e-6
    )


@pytest.mark.parametrize("step", [1, 2, 365.25])
def test_default_correlation_prior_is_a_density(step):
    prior = PCCorrelation(step)
    mass = integrate.quad(lambda rho: np.exp(prior.log_density(rho)), prior.support[0], 0.5 ** (1 / step))[0]
    assert mass == pytest.approx(prior.cdf(0.5 ** (1 / step)), rel=1e-5)
    assert prior.cdf(1.0) == pytest.approx(1)


@pytest.fixture(scope="module")
def brute_force():
    """Moments of sd and range, and the evidence, from SciPy's normal density on a fine grid."""
    sds, ranges = np.geomspace(0.2, 4, 50), np.geomspace(0.05, 4, 50)
    fixed = 4 * (1 + np.outer(TABLE.z, TABLE.z)) + 0.09 * np.eye(len(TABLE))
    logs = np.array(
        [
            [
                stats.multivariate_normal.logpdf(
                    TABLE.value,
                    cov=stats.Covariance.from_cholesky(np.linalg.cholesky(fixed + sd**2 * correlation)),
                )
                for sd in sds
            ]
            for correlation in (matern(distances(TABLE), 1, range_) for range_ in ranges)
        ]
    )
    logs += stats.expon.logpdf(sds) + np.log(sds) + stats.norm.logpdf(np.log(ranges), -1, 0.6)[:, None]
    weights = special.softmax(logs)
    moments = {
        name: (mean := mass @ values, np.sqrt(mass @ (values - mean) ** 2))
        for name, values, mass in [
            ("field.sd", sds, weights.sum(axis=0)),
            ("field.range", ranges, weights.sum(axis=1)),
        ]
    }
    return moments, special.logsumexp(logs) + np.log(np.log(20) / 49 * np.log(80) / 49)


def fit(integration, **options):
    field = xlgm.Matern(sd=P.Exponential(1), range=P.LogNormal(-1, 0.6))
    return DS.lgm.fit(
        "value ~ z",
        xlgm.Gaussian(0.3),
        [field],
        coefficient_prior=P.Normal(0, 2),
        integration=integration,
        **options,
    )


OWN = {"field.sd": np.geomspace(0.2, 4, 45), "field.range": np.geomspace(0.05, 4, 45)}


@pytest.mark.parametrize(
    ("integration", "means", "sds", "evidence"),
    [
        ("grid", 0.01, 0.02, 0.005),
        (OWN, 0.01, 0.02, 0.005),
        ("metropolis", 0.12, 0.12, 0.05),
        ("ccd", 0.05, 0.1, 0.05),
    ],
    ids=["grid", "own", "metropolis", "ccd"],
)
def test_each_rule_matches_brute_force(brute_force, integration, means, sds, evidence):
    post, (moments, log_evidence) = fit(integration), brute_force
    for name, (mean, sd) in moments.items():
        assert post.summary().loc[name, "mean"] == pytest.approx(mean, abs=means * sd)
        assert post.summary().loc[name, "sd"] == pytest.approx(sd, rel=sds)
        density = post.marginal(name)
        assert float(density.integrate(name)) == pytest.approx(1)
        assert float((post.theta[name] * post.theta.weight).sum()) == pytest.approx(mean, abs=means * sd)
    assert post.log_evidence == pytest.approx(log_evidence, abs=evidence)


def test_plug_in_is_the_fit_with_theta_fixed_at_its_mode():
    post = fit("mode")
    sd, range_ = (post.theta[name].item() for name in ("field.sd", "field.range"))

    def fixed(sd, range_):
        return DS.lgm.fit(
            "value ~ z",
            xlgm.Gaussian(0.3),
            [xlgm.Matern(sd=sd, range=range_)],
            coefficient_prior=P.Normal(0, 2),
        )

    def log_posterior(sd, range_):
        return fixed(sd, range_).log_evidence - sd + np.log(sd) + stats.norm.logpdf(np.log(range_), -1, 0.6)

    assert post.log_evidence == pytest.approx(fixed(sd, range_).log_evidence)
    assert all(
        log_posterior(sd * a, range_ * b) < log_posterior(sd, range_)
        for a, b in [(1.05, 1.05), (0.95, 0.95), (1.03, 1), (1, 1.03)]
    )
    with pytest.raises(xlgm.InputError, match="held at one value"):
        post.marginal("field.sd")


def test_coefficient_density_has_the_summarys_moments():
    post = fit("grid")
    density, row = post.marginal("z"), post.summary().loc["z"]
    assert float((density * density.z).integrate("z")) == pytest.approx(row["mean"], abs=1e-3 * row["sd"])
    assert float(density.sel(z=slice(None, row["upper"])).integrate("z")) == pytest.approx(0.975, abs=2e-3)


def test_a_grid_that_cuts_off_the_posterior_warns():
    with pytest.warns(xlgm.XlgmWarning, match="field.sd ends where"):
        fit({"field.sd": np.linspace(0.3, 0.6, 5), "field.range": OWN["field.range"]})


@pytest.mark.parametrize("method", ["laplace", "ep"])
@pytest.mark.parametrize(
    ("formula", "family", "latent"),
    [
        (
            "positive ~ z",
            xlgm.Binomial("examined"),
            [xlgm.Matern(), xlgm.Nugget(), xlgm.RandomWalk("year", 2)],
        ),
        ("count ~ z", "poisson", [xlgm.Besag(), xlgm.AR1("year"), xlgm.IID("group")]),
        ("count ~ z", "poisson", [xlgm.Matern(anisotropy=True, approximation=xlgm.SPDE(0.1))]),
        ("value ~ z", "gaussian", [xlgm.Exponential(over=xlgm.AR1("year"))]),
    ],
)
def test_analytic_gradient_is_the_slope_of_the_log_posterior(formula, family, latent, method, monkeypatch):
    monkeypatch.setattr("xlgm.inference.latent.ep._CONVERGED", 1e-6)
    assert_gradient_is_the_slope(DS.lgm.fit(formula, family, latent, integration="mode", method=method))


@pytest.mark.parametrize("method", ["laplace", "ep"])
@pytest.mark.parametrize(
    "shared",
    [[xlgm.Matern()], [xlgm.Matern(approximation=xlgm.SPDE(0.1))], [xlgm.Matern(), xlgm.IID("group")]],
    ids=["exact", "lattice", "two"],
)
def test_so_is_the_gradient_in_loadings(shared, method, monkeypatch):
    monkeypatch.setattr("xlgm.inference.latent.ep._CONVERGED", 1e-6)
    counts = xlgm.Response("count ~ z", "poisson", [xlgm.Nugget()])
    responses = {"value": xlgm.Response("value ~ z"), "count": counts}
    assert_gradient_is_the_slope(DS.lgm.fit_joint(responses, shared, integration="mode", method=method))


def assert_gradient_is_the_slope(post):
    problem = post._fitted.parts[0].problem
    point = problem.start + 0.2

    def log_posterior(z):
        return problem.evaluate(problem.space.values(z), None).log_likelihood + problem.log_prior(z)

    slopes = [
        (log_posterior(point + step) - log_posterior(point - step)) / 0.02
        for step in 0.01 * np.eye(len(point))
    ]
    gradient = problem.evaluate(problem.space.values(point), None, z=point).gradient
    np.testing.assert_allclose(gradient, slopes, rtol=5e-3, atol=5e-3)


def test_default_priors_do_not_depend_on_units_or_origins():
    moved = TABLE.assign(
        x=5e6 + 1000 * TABLE.x, y=-3e6 + 1000 * TABLE.y, value=1e6 + 50 * TABLE.value, z=1e8 + 1e6 * TABLE.z
    )
    plain, other = DS.lgm.fit("value ~ z").summary(), on_plane(moved, 200).lgm.fit("value ~ z").summary()
    assert_summaries_agree(other.iloc[1:].div([50 / 1e6, 50, 1000, 50], axis=0), plain.iloc[1:], 1e-3)
