"""Each registered family at known parameters, with the same distribution written with SciPy."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from xlgm.model.families import FAMILIES

INVERSE = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


@dataclass
class WithZeros:
    """A SciPy distribution with some extra probability at zero."""

    zero: object
    rest: object

    def logpmf(self, y):
        return np.log(self.zero * (y == 0) + (1 - self.zero) * self.rest.pmf(y))

    def logpdf(self, y):
        with np.errstate(divide="ignore"):
            return np.where(y == 0, np.log(self.zero), np.log1p(-self.zero) + self.rest.logpdf(y))

    def cdf(self, y):
        return self.zero * (y >= 0) + (1 - self.zero) * self.rest.cdf(y)

    def stats(self):
        mean, variance = self.rest.stats()
        return (1 - self.zero) * mean, (1 - self.zero) * (variance + self.zero * mean**2)

    def rvs(self, random_state):
        values = self.rest.rvs(random_state=random_state)
        return values * (random_state.random(values.shape) > self.zero)


@dataclass
class CompoundPoisson:
    """Tweedie's distribution, as a plain sum over the number of gamma amounts."""

    rate: object
    shape: object
    scale: object

    def _terms(self, y):
        y, rate, shape, scale = (a[..., None] for a in np.broadcast_arrays(y, *vars(self).values()))
        counts = np.arange(1, 400)
        return y, stats.poisson(rate).logpmf(counts), stats.gamma(counts * shape, scale=scale)

    def logpdf(self, y):
        amounts, log_counts, gamma = self._terms(np.where(y == 0, 1, y))
        return np.where(y == 0, -self.rate, special.logsumexp(log_counts + gamma.logpdf(amounts), axis=-1))

    def cdf(self, y):
        amounts, log_counts, gamma = self._terms(y)
        return np.exp(-self.rate) * (y >= 0) + (np.exp(log_counts) * gamma.cdf(amounts)).sum(axis=-1)

    def sf(self, y):
        amounts, log_counts, gamma = self._terms(y)
        return np.exp(-self.rate) * (y < 0) + (np.exp(log_counts) * gamma.sf(amounts)).sum(axis=-1)

    def stats(self):
        mean = self.rate * self.shape * self.scale
        return mean, mean * (self.shape + 1) * self.scale

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.rate) * self.shape, self.scale)


def _tweedie(mean, size, dispersion, power):
    rate, scale = (
        mean ** (2 - power) / (dispersion * (2 - power)),
        dispersion * (power - 1) * mean ** (power - 1),
    )
    return CompoundPoisson(rate, (2 - power) / (power - 1), scale)


def _negative_binomial(mean, size, dispersion):
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean * size))


def _shapes(mean, dispersion):
    return mean * (1 / dispersion - 1), (1 - mean) * (1 / dispersion - 1)


def _gamma(mean, size, cv):
    return stats.gamma(cv**-2, scale=mean * cv**2)


def _hurdle(mean, size, presence, slope, cv, reference):
    zero = (1 - presence) ** ((mean / reference) ** slope)
    return WithZeros(zero, _gamma(mean / (1 - zero), size, cv))


# By name: the parameters, and the distribution given the mapped quantity, the size and those.
CASES = {
    "gaussian": ({"sd": 0.4}, lambda mean, size, sd: stats.norm(mean, sd)),
    "binomial": ({}, lambda mean, size: stats.binom(size, mean)),
    "poisson": ({}, lambda mean, size: stats.poisson(mean * size)),
    "negative_binomial": ({"dispersion": 0.4}, _negative_binomial),
    "beta_binomial": (
        {"dispersion": 0.15},
        lambda mean, size, dispersion: stats.betabinom(size, *_shapes(mean, dispersion)),
    ),
    "gamma": ({"cv": 0.6}, _gamma),
    "beta": ({"dispersion": 0.1}, lambda mean, size, dispersion: stats.beta(*_shapes(mean, dispersion))),
    "student_t": ({"scale": 0.3, "df": 4.0}, lambda mean, size, scale, df: stats.t(df, mean, scale)),
    "gev": (
        {"scale": 0.5, "shape": 0.15},
        lambda mean, size, scale, shape: stats.genextreme(-shape, mean, scale),
    ),
    "zero_inflated_poisson": (
        {"inflation": 0.3},
        lambda mean, size, inflation: WithZeros(inflation, stats.poisson(mean * size / (1 - inflation))),
    ),
    "zero_inflated_negative_binomial": (
        {"inflation": 0.3, "dispersion": 0.25},
        lambda mean, size, inflation, dispersion: WithZeros(
            inflation, _negative_binomial(mean / (1 - inflation), size, dispersion)
        ),
    ),
    "hurdle": ({"presence": 0.6, "slope": 0.6, "cv": 0.7, "reference": 1.0}, _hurdle),
    "tweedie": ({"dispersion": 1.3, "power": 1.6}, _tweedie),
    "log_normal": ({"sd": 0.5}, lambda geometric, size, sd: stats.lognorm(sd, scale=geometric)),
}

# The package's own families. A point process has no distribution for one observation.
NAMES = [
    name
    for name, family in FAMILIES.items()
    if family.has_replicates and family.__module__.startswith("xlgm.")
]
EVERY_LINK = [(name, link) for name in NAMES for link in FAMILIES[name].links]


def declare(name, link=None, size="size", **settings):
    """The family, with its trials or exposure in the variable ``size``."""
    family = FAMILIES[name]
    sized = {family.size_field: size} if family.discrete else {}
    return family(link=link or family.links[0], **sized, **settings)


def reference(family, predictor, size, **changed):
    values, distribution = CASES[family.name]
    return distribution(INVERSE[family.link](predictor), size, **(values | changed))


def log_density(family, distribution, y):
    return distribution.logpmf(y) if family.discrete else distribution.logpdf(y)


def simulate(family, predictor, size, rng, **changed):
    values = reference(family, predictor, size, **changed).rvs(random_state=rng)
    return np.clip(values, 1e-300, 1 - 1e-16) if family.name == "beta" else values


def theta_of(values):
    return {f"family.{name}": value for name, value in values.items()}


def assert_recovers(post, truth):
    """Every true value is within 3.3 sds, at most one is outside its interval, and the data taught something."""
    summary, truth = post.summary().loc[list(truth)], np.array(list(truth.values()))
    report = summary.assign(truth=truth)
    assert ((summary["median"] - truth).abs() < 3.3 * summary["sd"]).all(), report
    assert ((truth < summary["lower"]) | (truth > summary["upper"])).sum() <= 1, report
    assert (summary["sd"] < np.maximum(np.abs(truth), 0.6)).all(), report


def assert_covers(maps, truth, quantity="predictor", least=0.87):
    """The 95% intervals hold about that share of the truth, and the errors are about as large as the sds."""
    low, high = maps[f"{quantity}_quantile"].transpose("quantile", ...).values
    truth = np.asarray(truth)
    assert np.mean((low <= truth) & (truth <= high)) > least
    scores = (maps[f"{quantity}_mean"].values - truth) / maps[f"{quantity}_sd"].values
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.35
