"""An exact sampler for a Gaussian prior and any likelihood, written without xlgm."""

import numpy as np


def elliptical_slices(covariance, log_likelihood, observed, chains=400, steps=260, seed=0):
    """Draws (count, all rows), of which the first ``observed`` rows have data (Murray et al. 2010)."""
    rng, size = np.random.default_rng(seed), len(covariance)
    root = np.linalg.cholesky(covariance + 1e-9 * np.eye(size))
    state, kept = np.zeros((chains, size)), []
    height = log_likelihood(state[:, :observed]).sum(axis=1)
    for step in range(steps):
        other, floor = rng.normal(size=state.shape) @ root.T, height - rng.exponential(size=chains)
        angle = rng.uniform(0, 2 * np.pi, chains)
        low, high, active = angle - 2 * np.pi, angle.copy(), np.arange(chains)
        while len(active):
            trial = state[active] * np.cos(angle[active, None]) + other[active] * np.sin(angle[active, None])
            found = log_likelihood(trial[:, :observed]).sum(axis=1)
            done = found > floor[active]
            state[active[done]], height[active[done]] = trial[done], found[done]
            active = active[~done]
            low[active] = np.where(angle[active] < 0, angle[active], low[active])
            high[active] = np.where(angle[active] < 0, high[active], angle[active])
            angle[active] = rng.uniform(low[active], high[active])
        if step >= steps // 4:
            kept.append(state.copy())
    return np.concatenate(kept)
