"""Markov chains on the exact posterior. Each iteration makes a jump, then a gradient move.

At fixed θ the jump is the independence sampler. Otherwise it is the one-block sampler over θ and the field,
with several tries at the field on both sides (Andrieu, Doucet and Holenstein 2010), which keeps θ moving where
single proposals are poor. The gradient move is Hamiltonian, with the Gaussian part solved exactly (Beskos et
al. 2011), so it takes the chain out of states that the proposal seldom reaches.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...errors import NumericalError
from ...parallel import map_tasks
from .proposals import LatentProposal, Proposals, States

_TRIES = 24
_BATCH = 96
_MOST_LEAPFROG_STEPS = 12
_WANTED_ACCEPTANCE = 0.8


class ChainDraws(NamedTuple):
    """One entry for each kept iteration. The rates are the moves' probabilities of acceptance."""

    states: np.ndarray
    values: np.ndarray
    jump_rate: np.ndarray
    gradient_rate: np.ndarray


class _BatchedProposal:
    """One θ with its proposal, whose draws are made in batches and each used once."""

    def __init__(self, point: np.ndarray, latent: LatentProposal, rng: np.random.Generator) -> None:
        self.point, self.latent, self._rng = point, latent, rng
        self._unused = np.empty((0, latent.states.size))

    def take(self, count: int, spare: int = _BATCH) -> np.ndarray:
        if len(self._unused) < count:
            self._unused = self.latent.draw(self._rng, count + spare)
        taken, self._unused = self._unused[:count], self._unused[count:]
        return taken


def _probability(log_ratio: float) -> float:
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


class _Sampler:
    def __init__(self, proposals: Proposals, rng: np.random.Generator) -> None:
        self.proposals, self.rng, self.states = proposals, rng, States(proposals.problem.solver)
        self.exact, self.step = proposals.likelihood.family.quadratic, 0.5
        self.tries = 1 if self.exact or proposals.theta is None else _TRIES
        for _ in range(50):
            point = np.empty(0) if proposals.theta is None else proposals.theta.draw(rng)
            if (latent := proposals.latent(point, self.states)) is not None:
                self.current = _BatchedProposal(point, latent, rng)
                drawn = self.current.take(_TRIES)
                logs = latent.log_weight(drawn)
                self.state = drawn[logs.argmax()]
                if math.isfinite(logs.max()):
                    return
        raise NumericalError(
            "No start was found for the chain: every proposed draw has a likelihood of zero."
        )

    def _propose_theta(self) -> tuple[_BatchedProposal | None, float]:
        """The θ to try, and the log ratio of its prior and proposal densities to the current θ's."""
        theta, problem, old = self.proposals.theta, self.proposals.problem, self.current.point
        if theta is None:
            return self.current, 0.0
        if self.rng.random() < 0.7:
            new = theta.draw(self.rng)
            gain = theta.log_density(old) - theta.log_density(new)
        else:
            new, gain = theta.random_walk(self.rng, old), 0.0
        if (latent := self.proposals.latent(new, self.states)) is None:
            return None, 0.0
        return _BatchedProposal(new, latent, self.rng), gain + problem.log_prior(new) - problem.log_prior(old)

    def jump(self) -> float:
        proposed, gain = self._propose_theta()
        if proposed is None:
            return 0.0
        old = self.current.latent.log_weight(np.vstack([self.state, self.current.take(self.tries - 1)]))
        tried = proposed.take(self.tries, _BATCH if proposed is self.current else self.tries + 1)
        new = proposed.latent.log_weight(tried)
        rate = _probability(gain + float(np.logaddexp.reduce(new)) - float(np.logaddexp.reduce(old)))
        if self.rng.random() < rate:
            self.current, self.state = proposed, tried[(new + self.rng.gumbel(size=self.tries)).argmax()]
        return rate

    def gradient_move(self) -> float:
        latent, rows = self.current.latent, self.states.rows
        position, velocity = self.state - latent.centre, self.current.take(1)[0] - latent.centre
        if self.exact:
            self.state = latent.centre + velocity
            return 1.0
        step = self.step * self.rng.uniform(0.7, 1.1)
        steps, kinetic = min(math.ceil(1.3 / step), _MOST_LEAPFROG_STEPS), 0.0
        with np.errstate(all="ignore"):
            for index in range(steps + 1):
                slope, acceleration = latent.gradient(latent.centre + position)
                kick = step * (0.5 if index in (0, steps) else 1.0)
                kinetic += kick * float(slope @ (velocity[:rows] + kick / 2 * acceleration[:rows]))
                if not math.isfinite(kinetic):
                    return 0.0
                velocity = velocity + kick * acceleration
                if index < steps:
                    cosine, sine = math.cos(step), math.sin(step)
                    rotated = cosine * position + sine * velocity
                    position, velocity = rotated, cosine * velocity - sine * position
        old, new = latent.log_weight(np.array([self.state, latent.centre + position])).tolist()
        rate = _probability(new - old - kinetic)
        if self.rng.random() < rate:
            self.state = latent.centre + position
        return rate


def _run(proposals: Proposals, task: tuple[int, int, np.random.SeedSequence]) -> ChainDraws:
    draws, warmup, seed = task
    sampler, kept = _Sampler(proposals, np.random.default_rng(seed)), []
    for done in range(warmup):
        sampler.jump()
        miss = sampler.gradient_move() - _WANTED_ACCEPTANCE
        sampler.step = min(sampler.step * math.exp(1.5 * miss / math.sqrt(1 + done)), 1.4)
    for _ in range(draws):
        rates = sampler.jump(), sampler.gradient_move()
        kept.append((sampler.state, proposals.values(sampler.current.point), *rates))
    return ChainDraws(*map(np.array, zip(*kept)))


def run_chains(
    proposals: Proposals, draws: int, chains: int, warmup: int, seed: int, progress: bool | None
) -> ChainDraws:
    """Each array is (chains, draws, ...). A chain is one task, with a seed of its own."""
    tasks = [(draws, warmup, chain_seed) for chain_seed in np.random.SeedSequence(seed).spawn(chains)]
    seconds = proposals.problem.seconds
    runs = map_tasks(_run, proposals, tasks, seconds=seconds, label="Sampling", progress=progress)
    return ChainDraws(*map(np.array, zip(*runs)))
