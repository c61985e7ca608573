"""Many Metropolis chains side by side, for an intercept and a field with any family."""

import numpy as np

from xlgm.model.families import Responses


def sample(family, y, size, correlation, sd_prior, sweeps=400, chains=100):
    """The posterior means and sds of the predictor, and of the field's sd and the family's free parameters.

    The intercept's prior is a standard normal.
    """
    rng, data = np.random.default_rng(0), Responses(np.asarray(y, float), np.asarray(size, float))
    declared = family.hyperparameters(data)
    free = [parameter for parameter in declared if not isinstance(parameter.setting, int | float)]
    precision, count = np.linalg.inv(correlation), len(y)
    root = np.linalg.cholesky(correlation)

    def theta(z):
        values_of_free = {parameter.name: parameter.to_value(row) for parameter, row in zip(free, z)}
        return {parameter.name: parameter.setting for parameter in declared} | values_of_free

    def likelihood(eta, z):
        return family.log_kernel(eta, data[:, None], theta(z)).sum(axis=0)

    def density(eta, level, log_sd, z):
        field = (eta - level) * np.exp(-log_sd)
        total = -np.vecdot(field, precision @ field, axis=0) / 2 - (count - 1) * log_sd - level**2 / 2
        total += sum(
            parameter.log_prior(parameter.to_value(row)) + parameter.log_jacobian(row)
            for parameter, row in zip(free, z)
        )
        return total + sd_prior.log_density(np.exp(log_sd)) + likelihood(eta, z)

    def step(scale):
        return scale * rng.normal(size=chains) * rng.choice([0.3, 1, 3])

    def accepted(gain):
        return np.log(rng.random(chains)) < gain

    rough = family.rough_predictor(data)
    eta = np.tile(np.clip(rough, *np.quantile(rough, [0.1, 0.9]))[:, None], chains)
    z = np.array([np.full(chains, parameter.start()) for parameter in free]).reshape(len(free), chains)
    state, kept = [eta, np.zeros(chains), np.zeros(chains), z], []
    with np.errstate(all="ignore"):
        for sweep in range(sweeps):
            eta, level, log_sd, z = state
            values, noise = theta(z), rng.normal(size=eta.shape)
            noise *= 1 if sweep % 2 else np.exp(rng.uniform(-2, 1, eta.shape))
            for site in range(count):
                spread = np.exp(log_sd) / np.sqrt(precision[site, site])
                centre = eta[site] - precision[site] @ (eta - level) / precision[site, site]
                # Draws from the prior, and steps of any length, let an outlier change sides.
                both = np.array([eta[site], (centre if sweep % 2 else eta[site]) + spread * noise[site]])
                logs = family.log_kernel(both, data[site], values)
                logs -= 0 if sweep % 2 else ((both - centre) / spread) ** 2 / 2
                eta[site] = np.where(accepted(logs[1] - logs[0]), both[1], both[0])
            height = density(*state)
            for move in range(5 + len(free)):
                (eta, level, log_sd, z), jump, jacobian = state, step(0.25), 0
                new = list(state)
                if move == 0:
                    new[1] = level + jump
                elif move == 1:
                    new[2] = log_sd + jump
                elif move == 2:
                    new[0], new[2], jacobian = (
                        level + (eta - level) * np.exp(jump),
                        log_sd + jump,
                        count * jump,
                    )
                elif move == 3:
                    new[0] = eta + np.exp(log_sd) * jump * (root @ rng.normal(size=eta.shape))
                elif move == 4:
                    new[0], new[1] = eta + jump, level + jump
                else:
                    new[3] = z + jump * (np.arange(len(free)) == move - 5)[:, None]
                reached = density(*new)
                taken = accepted(reached - height + jacobian)
                state, height = (
                    [np.where(taken, *pair) for pair in zip(new, state)],
                    np.where(taken, reached, height),
                )
            values = theta(state[3])
            kept.append(
                np.vstack([state[0], np.exp(state[2]), *(values[parameter.name] for parameter in free)])
            )
    draws = np.hstack(kept[sweeps // 3 :])
    return draws.mean(axis=1), draws.std(axis=1)
