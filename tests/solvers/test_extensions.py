"""Fields, components, approximations and cores from outside the package, against dense algebra."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import linalg, stats
from textbook import assert_maps_agree, distances, krige, laplace, matern, on_plane, path_structure, survey

import xlgm
from xlgm import priors as P
from xlgm.model.approximations import Approximation
from xlgm.model.components import Component, Field, RangeField
from xlgm.model.hyperparameters import Hyperparameter, Setting
from xlgm.solvers import plan
from xlgm.solvers.binding import bind, bind_field
from xlgm.solvers.interface import Core, CoreFactor, CoreMaps, CorePrior, Form, Solved
from xlgm.solvers.terms.base import Basis, BorderTerm, KernelTerm, MarkovTerm, Stencil
from xlgm.solvers.terms.field import FieldKernel
from xlgm.workflows.approximations import choice

OBSERVED = 60
TABLE = survey(75)
DS = on_plane(TABLE[:OBSERVED])
FIXED = 4 * (1 + np.outer(TABLE.z, TABLE.z))


def fit(latent, formula="value ~ z", family=None, ds=DS, **options):
    family = family or xlgm.Gaussian(0.3)
    return ds.lgm.fit(formula, family, latent, coefficient_prior=P.Normal(0, 2), **options)


def assert_is_kriging(post, covariance, tolerance=1e-7, nugget=0.0):
    """The evidence, and the means, sds and joint draws at the rows that were not observed."""
    mean, posterior, evidence = krige(covariance + FIXED, OBSERVED, TABLE.value[:OBSERVED], 0.09 + nugget)
    mean, posterior = mean[OBSERVED:], posterior[OBSERVED:, OBSERVED:]
    sd, targets = np.sqrt(posterior.diagonal()), TABLE[OBSERVED:]
    assert post.log_evidence == pytest.approx(evidence, abs=tolerance)
    assert_maps_agree(
        post.predict(targets), {"predictor_mean": mean, "predictor_sd": sd}, tolerance, tolerance
    )
    draws = post.sample(4000, targets).predictor.values
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4.5 / np.sqrt(4000)
    assert np.abs((np.cov(draws.T) - posterior) / np.outer(sd, sd)).max() < 4.5 * np.sqrt(2 / 4000)


def assert_loads_the_same(post, folder, *classes):
    path = post.save(folder / "fit.nc")
    loaded = xlgm.load(path, functions={kind.__name__: kind for kind in classes})
    assert_maps_agree(loaded.predict(TABLE), post.predict(TABLE), 1e-9, 1e-9)
    return loaded


# A new field.


def powered(distance, length):
    return np.exp(-2 * (distance / length) ** 1.5)


class PoweredExponential(RangeField):
    def correlation(self, distance, length):
        return powered(distance, length)


class MaternInNameOnly(xlgm.Matern):
    correlation = PoweredExponential.correlation


@dataclass(frozen=True, repr=False, kw_only=True)
class WithScale(Field):
    scale: Setting = None
    length_name, reach = "scale", 2.0

    def correlation(self, distance, length):
        return powered(distance, 2 * length)


@pytest.mark.parametrize(
    ("field", "tolerance"),
    [
        (PoweredExponential(sd=0.8, range=0.4, approximation="exact"), 1e-7),
        (PoweredExponential(sd=0.8, range=0.4, approximation=xlgm.Vecchia(OBSERVED)), 1e-4),
        (PoweredExponential(sd=0.8, range=0.4), 1e-7),
        (WithScale(sd=0.8, scale=0.2), 1e-7),
    ],
    ids=["exact", "Vecchia", "auto", "its own parameter"],
)
def test_a_field_needs_only_its_correlation(field, tolerance, tmp_path):
    post = fit([field])
    assert_is_kriging(post, 0.64 * powered(distances(TABLE), 0.4), tolerance)
    assert_loads_the_same(post, tmp_path, type(field))


@pytest.mark.parametrize("kind", [PoweredExponential, MaternInNameOnly])
def test_auto_never_gives_a_new_field_a_materns_lattice(kind, monkeypatch):
    monkeypatch.setattr(choice, "ALWAYS_EXACT", 100)
    monkeypatch.setattr(choice, "_SOON_EXACT", 100)
    ds = on_plane(survey(300).eval("value = value - z / 2"))
    auto, exact = (
        fit([kind(approximation=approximation)], "value ~ 1", ds=ds, integration="mode")
        for approximation in ("auto", "exact")
    )
    assert "Vecchia" in repr(auto) and "SPDE" not in repr(auto)
    assert_maps_agree(auto.predict(), exact.predict(), 0.1, 0.05)
    with pytest.raises(xlgm.InputError, match="SPDE needs a Matérn"):
        fit([kind(approximation=xlgm.SPDE())])


def test_a_new_field_is_drawn_on_a_large_map():
    ds = on_plane(TABLE[:OBSERVED], 1 / 240)
    post = fit([PoweredExponential(sd=0.8, range=0.4)], "value ~ 1", ds=ds)
    mapped, draws = post.predict(), post.sample(40).predictor
    assert mapped.predictor_mean.size > 50_000
    scores = (draws - mapped.predictor_mean) / mapped.predictor_sd
    assert abs(scores.mean()) < 0.15 and abs(scores.std() - 1) < 0.06
    # From one cell to the next, draws vary as the prior does.
    steps = (draws - mapped.predictor_mean).diff("x")
    assert float(steps.var()) == pytest.approx(2 * 0.64 * (1 - powered(1 / 240, 0.4)), rel=0.1)


def test_a_field_that_has_changed_since_the_fit_was_saved_is_refused(tmp_path):
    class Changed(RangeField):
        def correlation(self, distance, length):
            return np.exp(-2 * distance / length)

    path = fit([PoweredExponential(sd=0.8, range=0.4)]).save(tmp_path / "fit.nc")
    with pytest.raises(xlgm.InputError, match=r"components given to xlgm\.load.*has changed"):
        xlgm.load(path, functions={"PoweredExponential": Changed})


def test_what_an_extension_lacks_is_named():
    with pytest.raises(TypeError, match="RangeField"):
        type("Bare", (Field,), {})()
    with pytest.raises(TypeError, match="Unbound has no term"):
        fit([type("Unbound", (Component,), {})(name="unbound")])
    with pytest.raises(TypeError, match=r"Unbound\(\) has no term"):
        fit([xlgm.Matern(approximation=type("Unbound", (Approximation,), {})())])


# A new component.

DISTRICTS = list("abcde")
STRUCTURE = path_structure(len(DISTRICTS))


@dataclass(frozen=True, repr=False)
class Leroux(Component):
    """Districts along a river, with precision (mixing × STRUCTURE + (1 − mixing) × I) / sd²."""

    variable: str
    mixing: Setting = None
    default_name = "river"
    is_markov = True

    @property
    def variables(self):
        return (self.variable, *super().variables)

    def hyperparameters(self, scales):
        mixing = Hyperparameter(f"{self.name}.mixing", self.mixing or P.Uniform(0, 1), 0.5, (0.0, 1.0))
        return [*super().hyperparameters(scales), mixing]


def leroux_precision(sd, mixing):
    return (mixing * STRUCTURE + (1 - mixing) * np.eye(len(STRUCTURE))) / sd**2


class LerouxTerm(MarkovTerm):
    size, entries = len(STRUCTURE), np.nonzero(np.tril(STRUCTURE))

    def __init__(self, component):
        self.name, self.component = component.name, component

    def features(self, rows):
        districts = np.searchsorted(DISTRICTS, rows.columns[self.component.variable].astype(str))
        return np.column_stack([districts, rows.numbers(self.component.by)])

    def precision(self, theta):
        return leroux_precision(theta[f"{self.name}.sd"], theta[f"{self.name}.mixing"])

    def values(self, theta):
        return self.precision(theta)[self.entries]

    def log_determinant(self, theta):
        return np.linalg.slogdet(self.precision(theta))[1]

    def stencil(self, theta, features):
        return Stencil(features[:, :1].astype(int), features[:, 1:])


@bind.register(Leroux)
def bind_leroux(component, context):
    return [LerouxTerm(component)]


def leroux_covariance(sd, mixing):
    districts = np.searchsorted(DISTRICTS, TABLE.group.to_numpy(str))
    return np.linalg.inv(leroux_precision(sd, mixing))[np.ix_(districts, districts)]


@pytest.mark.parametrize("beside_field", [False, True])
def test_a_component_with_its_own_sparse_precision(beside_field, tmp_path):
    post = fit([Leroux("group", 0.7, sd=0.5), *[xlgm.Matern(sd=0.8, range=0.4)] * beside_field])
    assert "sparse Cholesky on 5 nodes" in repr(post)
    field = 0.64 * matern(distances(TABLE), 1, 0.4) * beside_field
    assert_is_kriging(post, leroux_covariance(0.5, 0.7) + field, 1e-6)
    assert_loads_the_same(post, tmp_path, Leroux)


def test_a_new_components_hyperparameter_is_estimated():
    mixings = (np.arange(200) + 0.5) / 200
    evidences = np.exp(
        [krige(leroux_covariance(0.2, m) + FIXED, OBSERVED, TABLE.value[:OBSERVED], 0.09)[2] for m in mixings]
    )
    post = fit([Leroux("group", sd=0.2)])
    assert post.log_evidence == pytest.approx(np.log(evidences.mean()), abs=0.02)
    expected = np.average(mixings, weights=evidences)
    assert post.summary().loc["river.mixing", "mean"] == pytest.approx(expected, abs=0.02)


@dataclass(frozen=True, repr=False)
class Wave(Component):
    """A sinusoid in z of random phase, as a term of the class ``form``."""

    form: str
    period: Setting = 3.0
    default_name = "wave"
    variables = ("z",)

    def hyperparameters(self, scales):
        return [*super().hyperparameters(scales), Hyperparameter("wave.period", self.period, 6.0)]


def wave_columns(theta, features):
    angles = 2 * np.pi * features[:, :1] / theta["wave.period"]
    return theta["wave.sd"] * np.hstack([np.sin(angles), np.cos(angles)]) * features[:, 1:]


class WaveBasis(Basis):
    precision, log_determinant = np.eye(2), 0.0

    def __init__(self, theta):
        self.theta = theta

    def columns(self, features):
        return wave_columns(self.theta, features)


class WaveBorder(BorderTerm):
    name, size = "wave", 2

    def features(self, rows):
        return np.column_stack([rows.numbers("z"), np.ones(rows.size)])

    def at(self, theta):
        return WaveBasis(theta)


class WaveKernel(KernelTerm):
    name, features = "wave", WaveBorder.features

    def pair(self, left, right):
        return left, right

    def covariance(self, theta, pairing):
        return wave_columns(theta, pairing[0]) @ wave_columns(theta, pairing[1]).T

    def variance(self, theta, features):
        return (theta["wave.sd"] * features[:, 1]) ** 2

    def prior_sampler(self, theta, sites, targets, memo):
        def draw(rng, count):
            weights = rng.standard_normal((2, count))
            return wave_columns(theta, sites) @ weights, wave_columns(theta, targets) @ weights

        return draw


@bind.register(Wave)
def bind_wave(component, context):
    return [{"border": WaveBorder, "kernel": WaveKernel}[component.form]()]


def wave_covariance(period):
    return 0.25 * np.cos(2 * np.pi * np.subtract.outer(*[TABLE.z.to_numpy()] * 2) / period)


@pytest.mark.parametrize("form", ["border", "kernel"])
def test_a_component_as_columns_or_as_a_covariance(form, tmp_path):
    post = fit([Wave(form, sd=0.5)])
    assert_is_kriging(post, wave_covariance(3.0), 1e-6)
    assert_loads_the_same(post, tmp_path, Wave)

    periods = 4 + 8 * (np.arange(200) + 0.5) / 200
    evidences = np.exp(
        [
            krige(wave_covariance(period) + FIXED, OBSERVED, TABLE.value[:OBSERVED], 0.09)[2]
            for period in periods
        ]
    )
    post = fit([Wave(form, P.Uniform(4, 12), sd=0.5)])
    assert post.log_evidence == pytest.approx(np.log(evidences.mean()), abs=0.02)
    expected = np.average(periods, weights=evidences)
    assert post.summary().loc["wave.period", "mean"] == pytest.approx(expected, abs=0.05)


# A new approximation.


@dataclass(frozen=True, repr=False)
class Rounded(Approximation):
    """Every place moves to the nearest multiple of ``step``."""

    step: float


class RoundedKernel(FieldKernel):
    def features(self, rows):
        step = self.component.approximation.step
        return super().features(
            replace(rows, x=step * np.round(rows.x / step), y=step * np.round(rows.y / step))
        )


@bind_field.register(Rounded)
def bind_rounded(approximation, field, context):
    return [RoundedKernel(field, context.rows, context.time_process(field))]


def test_a_new_approximation_is_fitted_and_measured_against_the_exact_model(tmp_path):
    with pytest.warns(xlgm.XlgmWarning, match="exact"):
        post = fit([xlgm.Matern(sd=0.8, range=0.4, approximation=Rounded(0.1))])
    assert_is_kriging(post, 0.64 * matern(distances(TABLE[["x", "y"]].round(1)), 1, 0.4), 1e-6)
    assert_loads_the_same(post, tmp_path, Rounded)


# A new core.


class LUCore(Core):
    """Kernel terms of one predictor, by an LU factorisation of I + WK on all the rows."""

    name, form, description = "lu", Form.COVARIANCE, "LU on all rows"

    def __init__(self, inputs):
        self.terms, self.features = inputs.terms, inputs.features
        self.seconds, self.bytes = 1e-10 * inputs.rows.size**3, 32.0 * inputs.rows.size**2

    def at(self, theta):
        return LUPrior(self, theta)


class LUPrior(CorePrior):
    def __init__(self, core, theta):
        self.core, self.theta = core, theta
        self.covariance = self.between(core.features, core.features, core.features)

    def between(self, left, right, names):
        """The covariance of the named terms' sum."""
        total = np.zeros([len(next(iter(features.values()))) for features in (left, right)])
        for term in self.core.terms:
            if term.name in names:
                total += term.covariance(self.theta, term.pair(left[term.name], right[term.name]))
        return total

    def factorize(self, precision):
        return LUFactor(self, precision[0, 0])


class LUFactor(CoreFactor):
    def __init__(self, prior, weights):
        self.prior = prior
        self.lu = linalg.lu_factor(np.eye(len(weights)) + weights[:, None] * prior.covariance)
        self.log_determinant = np.log(np.abs(self.lu[0].diagonal())).sum()
        #: (K + W⁻¹)⁻¹
        self.gain = linalg.lu_solve(self.lu, np.diag(weights))

    def solve(self, linear):
        state = linalg.lu_solve(self.lu, linear[0])
        mean = self.prior.covariance @ state
        return Solved(state, mean, mean[None])

    def row_variance(self):
        covariance = self.prior.covariance
        return (covariance - covariance @ self.gain @ covariance).diagonal()

    def score(self, left, right, spread):
        weights = left.state @ right.state.T + spread.state @ spread.state.T - self.gain
        return lambda prior: np.vdot(weights, prior.covariance) / 2

    def maps(self):
        return LUMaps(self.prior, self.gain)


class LUMaps(CoreMaps):
    chunk = 500

    def __init__(self, prior, gain):
        self.prior, self.gain = prior, gain

    def joint(self, features, views):
        """The views' covariances with the fitted rows, and with each other as (views, views, rows, rows)."""
        between = self.prior.between
        cross = np.array([between(features, self.prior.core.features, view.terms) for view in views])
        before = np.array([[between(features, features, a.terms & b.terms) for b in views] for a in views])
        return cross, before - (cross @ self.gain)[:, None] @ cross.mT

    def moments(self, features, views, states, memo):
        cross, covariance = self.joint(features, views)
        return cross @ states, np.einsum("abnn->abn", covariance).copy()

    def sampler(self, features, views, memo):
        cross, covariance = self.joint(features, views)
        flat = np.block(list(map(list, covariance)))

        def draw(rng, states):
            noise = rng.multivariate_normal(np.zeros(len(flat)), flat, states.shape[1])
            return cross @ states + noise.T.reshape(*cross.shape[:2], -1)

        return draw


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(plan, "_REGISTERED", {})
    plan.register_core(LUCore)


LATENT = [xlgm.Matern(sd=0.8, range=0.4), xlgm.Nugget(sd=0.4)]
FIELD = 0.64 * matern(distances(TABLE), 1, 0.4)


def test_a_new_core_with_gaussian_data(registered, tmp_path):
    post = fit(LATENT, solver="lu")
    assert_is_kriging(post, FIELD, nugget=0.16)
    assert "LU on all rows" in repr(post)
    assert isinstance(assert_loads_the_same(post, tmp_path)._fitted.parts[0].solver.core, LUCore)


def test_a_new_core_with_counts(registered):
    counts = TABLE["count"][:OBSERVED].to_numpy()
    mode, posterior, evidence = laplace(
        (FIELD + FIXED)[:OBSERVED, :OBSERVED] + 0.16 * np.eye(OBSERVED),
        lambda eta: stats.poisson.logpmf(counts, np.exp(eta)),
        lambda eta: counts - np.exp(eta),
        np.exp,
    )
    post = fit(LATENT, "count ~ z", xlgm.Poisson(), method="laplace", solver="lu")
    assert post.log_evidence == pytest.approx(evidence, abs=1e-4)
    expected = {"predictor_mean": mode, "predictor_sd": np.sqrt(posterior.diagonal())}
    assert_maps_agree(post.predict("sites"), expected, 1e-4, 1e-4)


def test_a_new_core_finds_the_same_hyperparameters(registered):
    new, dense = (
        fit(
            [xlgm.Matern(), xlgm.Nugget(sd=0.2)],
            "count ~ z",
            xlgm.Poisson(),
            integration="ccd",
            solver=solver,
        )
        for solver in ("lu", "direct")
    )
    np.testing.assert_allclose(new.summary(), dense.summary(), atol=1e-3)


def test_a_core_is_refused_a_form_that_it_cannot_hold(registered):
    with pytest.raises(xlgm.InputError, match="'lu' takes a dense covariance, and 'besag' needs a sparse"):
        fit([xlgm.Besag(sd=1)], solver="lu")
    with pytest.raises(TypeError, match="name of its own"):
        plan.register_core(type("Nameless", (Core,), {}))


def test_a_core_of_one_predictor_is_refused_coupled_parameters(registered):
    maxima = DS.assign(peak=(("site", "winter"), np.random.default_rng(0).gumbel(size=(OBSERVED, 40))))
    with pytest.raises(xlgm.InputError, match="'lu' takes one predictor, and this model couples 3"):
        maxima.lgm.max_and_smooth("peak ~ 1", "gev", [xlgm.Matern()], replicates="winter", solver="lu")


def test_a_core_is_unknown_until_registered():
    with pytest.raises(xlgm.InputError, match="solver='lu' is not known"):
        fit(LATENT, solver="lu")
