"""The composite design on log posteriors in closed form, and on small fits, against fine grids."""

import dask
import numpy as np
import pytest
from scipy import linalg, special, stats
from textbook import assert_maps_agree, on_plane, survey

import xlgm
from xlgm import priors as P
from xlgm.inference.theta.composite import composite_design
from xlgm.inference.theta.mode import Mode, find_mode
from xlgm.inference.theta.surface import Evaluation, Surface
from xlgm.model.hyperparameters import REAL, Hyperparameter, ThetaSpace
from xlgm.model.priors import PCCorrelation
from xlgm.parallel import Workers

PROBABILITIES = [0.025, 0.5, 0.975]


class ClosedForm:
    """Stands in for a `ThetaProblem`. It is a product of parts: hyperparameters, and their log likelihood."""

    seconds = 1e-5

    def __init__(self, *parts):
        self.parts, self.evaluations = parts, 0
        self.space = ThetaSpace(hyperparameter for members, _ in parts for hyperparameter in members)
        self.log_prior = self.space.log_prior

    def evaluate(self, values, *_):
        self.evaluations += 1
        columns = np.split(values, np.cumsum([len(members) for members, _ in self.parts]))
        with np.errstate(all="ignore"):
            total = float(sum(density(*members) for (_, density), members in zip(self.parts, columns)))
        return Evaluation(total) if np.isfinite(total) else Evaluation(-np.inf, failure="It overflowed.")

    def integrate(self, mode=None):
        """Afterwards, ``evaluations`` counts the design's alone."""
        with Workers(self, seconds=self.seconds, progress=False) as workers:
            surface = Surface(workers)
            mode = mode or find_mode(surface, self.space.start())
            surface.evaluations([mode.point])
            self.evaluations = 0
            return composite_design(surface, mode, keep=False)

    def exact(self):
        """Quantiles, means and the log evidence, from a fine grid for each part."""
        quantiles, means, log_evidence = [], [], 0.0
        for members, density in self.parts:
            axes = [np.linspace(-9, 6, 60)] * len(members)
            for _ in range(2):
                z = np.meshgrid(*axes, indexing="ij", sparse=True)
                values = [hyperparameter.to_value(axis) for hyperparameter, axis in zip(members, z)]
                with np.errstate(all="ignore"):
                    logs = density(*values) + sum(
                        hyperparameter.log_prior(value) + hyperparameter.log_jacobian(axis)
                        for hyperparameter, value, axis in zip(members, values, z)
                    )
                weights = special.softmax(logs := np.where(np.isfinite(logs), logs, -np.inf))
                masses = [
                    np.moveaxis(weights, k, 0).reshape(len(weights), -1).sum(1) for k in range(len(members))
                ]
                used, spans = axes, [axis[mass > 1e-5] for axis, mass in zip(axes, masses)]
                axes = [
                    np.linspace(span[0] - 0.25, span[-1] + 0.25, 300 if len(members) < 3 else 80)
                    for span in spans
                ]
            log_evidence += special.logsumexp(logs) + sum(np.log(axis[1] - axis[0]) for axis in used)
            for hyperparameter, axis, mass in zip(members, used, masses):
                quantiles.append(
                    hyperparameter.to_value(np.interp(PROBABILITIES, mass.cumsum() - mass / 2, axis))
                )
                means.append(mass @ hyperparameter.to_value(axis))
        return np.transpose(quantiles), np.array(means), log_evidence


def sd(name):
    return Hyperparameter(f"{name}.sd", P.PCSd(3, 0.05), 0.5)


def of_variances(rng, counts, variances, truth):
    """The log likelihood of simulated normals, ``counts[k]`` of which have variance ``variances(k, *θ)``."""
    squares = [variances(k, *truth) * rng.chisquare(count) for k, count in enumerate(counts)]

    def log_likelihood(*theta):
        return (
            -sum(
                count * np.log(variance := variances(k, *theta)) + square / variance
                for k, (count, square) in enumerate(zip(counts, squares))
            )
            / 2
        )

    return log_likelihood


def field(rng, sites, range_, noise, known_noise=False):
    """Whittle's likelihood of a Matérn field with ν = 1 on the unit square, in bands of frequencies."""
    edges = np.unique(np.round(np.geomspace(1, sites, 10)))

    def variances(band, field_sd, field_range, noise_sd=noise):
        kappa2, frequency2 = 8 / field_range**2, 2 * np.pi * (edges[band] + edges[band + 1])
        aliased = kappa2 / (kappa2 + 4 * np.pi * sites)
        return field_sd**2 * (4 * np.pi * sites * kappa2 / (kappa2 + frequency2) ** 2 + aliased) + noise_sd**2

    members = [sd("field"), Hyperparameter("field.range", P.PCRange(0.07, 0.05), 0.3), sd("family")]
    return members[: 3 - known_noise], of_variances(rng, np.diff(edges), variances, (1, range_))


def groups(rng, levels, truth, name="group"):
    return [sd(name)], of_variances(rng, [levels - 1], lambda _, value: value**2 + 0.01, (truth,))


def years(rng, levels):
    def variances(frequency, value, rho):
        cosine = np.cos(np.pi * (frequency + 1) / levels)
        return value**2 * (1 - rho**2) / (1 + rho**2 - 2 * rho * cosine) + 0.004

    members = [sd("year"), Hyperparameter("year.rho", PCCorrelation(1), 0.5, (-1.0, 1.0))]
    return members, of_variances(rng, np.ones(levels - 1), variances, (0.3, 0.6))


def reals(count, log_likelihood):
    return [Hyperparameter(f"term.b{k}", P.Normal(0, 100), 0.1, REAL) for k in range(count)], log_likelihood


def quantiles_of(design):
    return np.transpose([marginal.quantiles(PROBABILITIES) for marginal in design.marginals.values()])


def assert_quantiles_agree(actual, expected, medians, widths):
    width = expected[2] - expected[0]
    np.testing.assert_allclose((actual[1] - expected[1]) / (width / 3.92), 0, atol=medians)
    np.testing.assert_allclose(actual[2] - actual[0], width, rtol=widths)


# The parts, and the most evaluations that the design may take.
SKEWED = {
    "few levels": (lambda rng: [groups(rng, 5, 0.3)], 6),
    "ridge": (lambda rng: [field(rng, 2000, 0.5, 0.5, known_noise=True)], 14),
    "curved ridge": (lambda rng: [years(rng, 8)], 14),
    "ridge and noise": (lambda rng: [field(rng, 700, 0.6, 0.5)], 20),
    "noise near zero": (lambda rng: [field(rng, 700, 0.15, 0.1)], 20),
    "six": (lambda rng: [field(rng, 700, 0.3, 0.5), groups(rng, 6, 0.3), years(rng, 8)], 56),
}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", SKEWED)
def test_skewed_posteriors_match_a_fine_grid(kind, seed):
    parts, most = SKEWED[kind]
    problem = ClosedForm(*parts(np.random.default_rng(seed)))
    design, (quantiles, means, log_evidence) = problem.integrate(), problem.exact()
    assert problem.evaluations <= most and not design.troubles
    assert_quantiles_agree(quantiles_of(design), quantiles, medians=0.15, widths=0.15)
    assert design.log_evidence == pytest.approx(log_evidence, abs=0.15)
    np.testing.assert_array_less(
        abs(design.weights @ design.values - means), 0.05 * np.ptp(quantiles, axis=0)
    )


@pytest.mark.parametrize("kind", ["ridge", "ridge and noise", "noise near zero"])
def test_nearly_equal_posteriors_get_nearly_equal_answers(kind):
    [(members, density)] = SKEWED[kind][0](np.random.default_rng(2))
    first, second = (
        quantiles_of(ClosedForm((members, lambda *theta, power=power: power * density(*theta))).integrate())
        for power in (1, 1.02)
    )
    assert_quantiles_agree(first, second, medians=0.1, widths=0.1)


@pytest.mark.parametrize("kind", ["ridge", "ridge and noise"])
def test_a_wrong_curvature_at_the_mode_is_corrected(kind):
    problem = ClosedForm(*SKEWED[kind][0](np.random.default_rng(0)))
    with Workers(problem, seconds=problem.seconds, progress=False) as workers:
        mode = find_mode(Surface(workers), problem.space.start())
    covariance = mode.axes @ mode.axes.T
    design = problem.integrate(
        mode._replace(axes=np.linalg.cholesky(0.8 * covariance + 0.2 * np.diag(covariance.diagonal())))
    )
    assert not design.troubles
    assert_quantiles_agree(quantiles_of(design), problem.exact()[0], medians=0.15, widths=0.15)


@pytest.mark.parametrize(("count", "most"), [(1, 4), (2, 8), (3, 14), (5, 26), (7, 44), (17, 170)])
def test_a_narrow_gaussian_is_right_and_cheap(count, most):
    root = linalg.cholesky(0.03**2 * linalg.toeplitz(0.3 ** np.arange(count)), lower=True)
    normal = stats.multivariate_normal(np.zeros(count), root @ root.T)
    problem = ClosedForm(reals(count, lambda *theta: normal.logpdf(theta)))
    log_prior = problem.log_prior(normal.mean)
    design = problem.integrate(Mode(normal.mean, normal.logpdf(normal.mean) + log_prior, root, True))
    assert problem.evaluations <= most and not design.troubles
    expected = np.outer(0.03 * special.ndtri(PROBABILITIES), np.ones(count))
    assert_quantiles_agree(quantiles_of(design), expected, medians=0.02, widths=0.02)
    assert design.log_evidence == pytest.approx(log_prior, abs=0.02)
    np.testing.assert_allclose(np.sqrt(design.weights @ design.values**2), 0.03, rtol=0.03)


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (reals(2, lambda a, b: np.logaddexp(-2 * a**2, 2 - 2 * (a - 1.8) ** 2) - b**2), "higher peak"),
        (reals(2, lambda a, b: -(a**2) - b**2 + np.log(a < 1)), "could not be evaluated. It overflowed"),
        (reals(2, lambda a, b: 0.3 * a - 8 * (np.hypot(a, b) - 2) ** 2), "too far from Gaussian"),
        (
            ([Hyperparameter("a.sd", P.Flat(), 1.0)], lambda a: -np.log(a) - min(np.log(a) ** 2, 1)),
            "improper",
        ),
    ],
    ids=["two peaks", "failures", "ring", "improper"],
)
def test_what_the_design_cannot_follow_is_reported(part, words):
    assert words in " ".join(map(str, ClosedForm(part).integrate().troubles))


@pytest.fixture(scope="module")
def sites():
    return on_plane(survey(100, seed=1), 0.2)


@pytest.mark.parametrize(
    ("formula", "family", "most_for_maps"),
    [("positive ~ z", xlgm.Binomial("examined"), 9), ("value ~ z", "gaussian", 15)],
)
def test_a_fit_matches_the_grid(sites, formula, family, most_for_maps):
    ours, grid = (sites.lgm.fit(formula, family, integration=rule) for rule in ("ccd", "grid"))
    actual, expected = (post.summary()[["lower", "median", "upper"]].to_numpy().T for post in (ours, grid))
    assert_quantiles_agree(actual, expected, medians=0.1, widths=0.1)
    assert ours.summary().loc["Intercept", "sd"] == pytest.approx(
        grid.summary().loc["Intercept", "sd"], rel=0.05
    )
    assert ours.log_evidence == pytest.approx(grid.log_evidence, abs=0.1)
    assert_maps_agree(*(post.predict(at={"z": 0}) for post in (ours, grid)), means=0.03, sds=0.03)
    assert len(ours._fitted.parts[0].support) <= most_for_maps


def test_the_scheduler_does_not_matter(sites):
    summaries = []
    for scheduler in ("synchronous", "threads"):
        with dask.config.set(scheduler=scheduler):
            summaries.append(sites.lgm.fit("count ~ z", "poisson", integration="ccd").summary())
    assert summaries[0].equals(summaries[1])
