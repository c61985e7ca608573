"""A Metropolis sample of θ from its marginal posterior (Hrafnkelsson et al. 2021, supplement)."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...solvers.interface import PseudoObservations
from ..monte_carlo.diagnostics import effective_size, potential_scale_reduction
from .mode import Mode
from .result import IntegrationPoints, Marginal, Trouble
from .surface import Evaluation, Surface, ThetaProblem

_CHAINS = 4
# Lengths in sweeps, each of which proposes a new value for all of θ and for each of `_update_sets`.
_WARM_UP = (20, 40)
_ROUND = 60
_MOST_EVALUATIONS = 12_000
_WANTED_SIZE = 400
DEGREES = 4.0
_LARGEST_SET = 3


class StudentProposal(NamedTuple):
    """A multivariate t, for proposals that do not depend on the current point."""

    centre: np.ndarray
    root: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        scale = math.sqrt(DEGREES / rng.chisquare(DEGREES))
        return self.centre + scale * self.root @ rng.standard_normal(len(self.centre))

    def random_walk(self, rng: np.random.Generator, point: np.ndarray) -> np.ndarray:
        """The random-walk step of Roberts, Gelman and Gilks (1997)."""
        return point + 2.382 / math.sqrt(len(point)) * self.root @ rng.standard_normal(len(point))

    def given_rest(self, point: np.ndarray, subset: np.ndarray) -> StudentProposal:
        """A proposal for the elements ``subset``, from the normal with this centre and root."""
        precision = np.linalg.inv(self.root @ self.root.T)
        covariance = np.linalg.inv(precision[np.ix_(subset, subset)])
        centre = point[subset] - covariance @ precision[subset] @ (point - self.centre)
        return StudentProposal(centre, np.linalg.cholesky(covariance))

    def log_density(self, point: np.ndarray) -> float:
        count, white = len(point), np.linalg.solve(self.root, point - self.centre)
        constant = math.lgamma((DEGREES + count) / 2) - math.lgamma(DEGREES / 2)
        constant -= count / 2 * math.log(DEGREES * math.pi) + np.linalg.slogdet(self.root)[1]
        return constant - (DEGREES + count) / 2 * math.log1p(white @ white / DEGREES)


class _State(NamedTuple):
    point: np.ndarray
    log_posterior: float
    evaluation: Evaluation


def _update_sets(owners: list[str]) -> list[np.ndarray]:
    """Runs of a few hyperparameters to update together. Those of one component are correlated, so are not split."""
    sets: list[list[int]] = [[]]
    for _, group in itertools.groupby(range(len(owners)), owners.__getitem__):
        members = list(group)
        if sets[-1] and len(sets[-1]) + len(members) > _LARGEST_SET:
            sets.append([])
        sets[-1] += members
    return [np.array(members) for members in sets]


def _run(
    problem: ThetaProblem,
    chain: tuple[_State, np.random.SeedSequence],
    proposal: StudentProposal,
    sweeps: int,
    start: PseudoObservations | None,
) -> tuple[list[_State], list[float]]:
    """One chain's states, and the importance ratios of its proposals for all of θ at once."""
    state, rng = chain[0], np.random.default_rng(chain[1])
    states, ratios, everything = [], [], np.arange(len(state.point))
    for subset in [None, everything, *_update_sets(problem.space.owners)] * sweeps:
        if subset is None:  # a random-walk step
            point, forward, backward = proposal.random_walk(rng, state.point), 0.0, 0.0
        else:
            point, local = state.point.copy(), proposal.given_rest(state.point, subset)
            point[subset] = local.draw(rng)
            forward, backward = local.log_density(point[subset]), local.log_density(state.point[subset])
        evaluation = problem.evaluate(problem.space.values(point), start)
        log_posterior = evaluation.log_likelihood + problem.log_prior(point)
        if subset is not None and len(subset) == len(everything):
            ratios.append(log_posterior - forward)
        if log_posterior - forward - (state.log_posterior - backward) > -rng.exponential():
            state = _State(point, log_posterior, evaluation)
        states.append(state)
    return states, ratios


def metropolis(surface: Surface, mode: Mode, seed: int) -> IntegrationPoints:
    """Random-walk steps alternate with independent proposals, set by set, which the warm-up fits."""
    seeds, proposal = np.random.SeedSequence(seed), StudentProposal(mode.point, mode.axes)
    latest = [_State(mode.point, mode.log_posterior, surface.evaluations([mode.point])[0])] * _CHAINS
    chains: list[list[_State]] = [[] for _ in latest]
    ratios: list[float] = []
    wanted_size = _WANTED_SIZE * (1 if len(mode.point) > _LARGEST_SET else 3)
    for stage, sweeps in enumerate(itertools.chain(_WARM_UP, itertools.repeat(_ROUND))):
        task = partial(_run, proposal=proposal, sweeps=sweeps, start=surface.start)
        runs = surface.workers.map(task, list(zip(latest, seeds.spawn(_CHAINS))), repeats=3 * sweeps)
        latest = [states[-1] for states, _ in runs]
        if stage < len(_WARM_UP):
            proposal = _refitted(proposal, np.array([state.point for states, _ in runs for state in states]))
            continue
        for chain, (states, new_ratios) in zip(chains, runs):
            chain += states
            ratios += new_ratios
        points = np.array([[state.point for state in chain] for chain in chains])
        size = float(effective_size(points).min())
        if size > wanted_size or points[..., 0].size > _MOST_EVALUATIONS:
            break
    sample, states = points.reshape(-1, points.shape[2]), [state for chain in chains for state in chain]
    distinct, first, counts = np.unique(sample, axis=0, return_index=True, return_counts=True)
    log_weights = np.log(counts / len(sample)) + special.logsumexp(ratios) - math.log(len(ratios))
    marginals = {
        hyperparameter.name: Marginal.from_sample(hyperparameter, column, np.ones(len(column)), size)
        for hyperparameter, column in zip(surface.space.free, sample.T)
    }
    evaluations, troubles = [states[index].evaluation for index in first], []
    if size < 100 or potential_scale_reduction(points).max() > 1.05:
        message = f"The Metropolis sample of the hyperparameters mixed badly (effective size {size:.0f})."
        troubles.append(Trouble(message, "Fix some of them, or give them tighter priors."))
    return IntegrationPoints(surface.space.values(distinct), log_weights, evaluations, marginals, troubles)


def _refitted(proposal: StudentProposal, sample: np.ndarray) -> StudentProposal:
    covariance = 0.8 * np.cov(sample.T).reshape(proposal.root.shape) + 0.15 * proposal.root @ proposal.root.T
    return StudentProposal(sample.mean(axis=0), np.linalg.cholesky(covariance))
