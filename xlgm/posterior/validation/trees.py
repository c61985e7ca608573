"""Draws as a DataTree in ArviZ's layout: from the approximation, by importance sampling, and by MCMC."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from ...errors import warn
from ...inference.latent.ep import ExpectationPropagation
from ...inference.monte_carlo import importance
from ...inference.monte_carlo.diagnostics import effective_size, potential_scale_reduction
from ...inference.monte_carlo.markov import run_chains
from ...inference.monte_carlo.proposals import Proposals, States, ThetaProposal
from ...model.families import Likelihood
from ...parallel import map_tasks, require_memory
from ..arguments import check_count
from ..by_response import merged
from ..fitted import Fitted, Part
from .findings_in_data import laplace_error, relies_on_laplace
from .scope import require_direct, require_likelihood, require_linear
from .scores import as_dataset

DIMS = ("chain", "draw")
_WORST_PARETO_K = 0.7
_WORST_SCALE_REDUCTION = 1.05
# Added to the seed for each further part, so that the parts' draws are independent.
_OTHER_SEEDS = 2**32
_EXACT_ALREADY = "Given those, the Smooth step is exact, so use to_arviz() or sample()."


def _require_room(fitted: Fitted, count: int) -> None:
    cells = sum(math.prod(block.observations.sizes.values()) for block in fitted.by_predictor)
    require_memory(56.0 * count * cells, f"{count:,} draws at {cells:,} observations", "Ask for fewer draws.")


def _tree(
    fitted: Fitted,
    scalars: Mapping[str, np.ndarray],
    fields: Mapping[str, np.ndarray],
    groups: Mapping[str, xr.Dataset],
    attrs: Mapping[str, Any],
    shape: tuple[int, int],
) -> xr.DataTree:
    """``scalars`` are (chain, draw), and ``fields`` (chain, draw, rows)."""
    data, coords = fitted.observations, {dim: np.arange(size) for dim, size in zip(DIMS, shape)}
    # A tree reads "/" in a name as a path.
    variables = {name.replace("/", "∕"): xr.Variable(DIMS, values) for name, values in scalars.items()}
    # A trend's coefficient has the name of the dimension that it is along.
    clashes = {dim: f"{dim}_in_data" for dim in data.sizes if dim in variables}
    for name, values in fields.items():
        variables[f"{name}_at_sites" if name in variables else name] = data.spread(values, dims=DIMS)
    order, named_as_dims = list(variables), {name: variables.pop(name) for name in clashes}
    posterior = as_dataset(data, variables, coords).rename(clashes).assign(named_as_dims)[order]
    # ArviZ 1 stacks the variables, and fails on a coordinate with no index that only some of them have.
    auxiliary = [name for name in posterior.coords if posterior[name].ndim and name not in posterior.dims]
    tree = {"posterior": posterior.drop_vars(auxiliary)}
    if auxiliary:
        tree["constant_data"] = posterior.reset_coords(auxiliary)[auxiliary]
    for name, group in groups.items():
        tree[name] = group.assign_coords(coords) if "chain" in group.dims else group
    tree = {name: group.assign_attrs(inference_library="xlgm", **attrs) for name, group in tree.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | tree)


def _about_data(
    fitted: Fitted, likelihood: Likelihood, predictor: np.ndarray, values: np.ndarray, seed: int
) -> dict[str, xr.Dataset]:
    """The groups that have a value for each observation. ``values`` are the free hyperparameters' draws."""
    family, data, space = likelihood.family, fitted.observations, fitted.parts[0].space
    flat, rng = predictor.reshape(-1, data.rows.size), np.random.default_rng([seed, 1])
    values = values.reshape(len(flat), len(space))
    of_family = values[:, [family.owns(name) for name in space.names]]
    codes = np.zeros(len(flat), int)
    if of_family.size:
        codes = np.unique(of_family, axis=0, return_inverse=True)[1].ravel()
    logs, new = np.empty((2, *flat.shape))
    for code in range(codes.max() + 1):
        alike = np.flatnonzero(codes == code)
        theta = space.named(values[alike[0]])
        with np.errstate(all="ignore"):
            logs[alike] = likelihood.log_rows(flat[alike], theta)
            new[alike] = family.draw(rng, flat[alike], likelihood.data.size, theta)
    new = likelihood.data.reported(new, data.limits).value
    name = fitted.predictors[0].design.formula.response_variables[0].replace("/", "∕")

    def group(array: np.ndarray) -> xr.Dataset:
        dims = DIMS[: array.ndim - 1]
        if data.rows.size == math.prod(data.sizes.values()):
            return as_dataset(data, {name: data.spread(array, dims=dims)}, {})
        # ArviZ cannot skip a missing observation, so those that there are go along one dimension.
        return xr.Dataset({name: ((*dims, "observation"), array)}, {"observation": data.index})

    return {
        "log_likelihood": group(logs.reshape(predictor.shape)),
        "posterior_predictive": group(new.reshape(predictor.shape)),
        "observed_data": group(likelihood.data.value.astype(float)),
    }


class _PartDraws(NamedTuple):
    """All are (chain, draw, ...): the free hyperparameters, and the first predictor at the solver's rows."""

    scalars: Mapping[str, np.ndarray]
    values: np.ndarray
    predictor: np.ndarray


def _tree_of_blocks(
    fitted: Fitted,
    parts: Sequence[_PartDraws],
    groups: Mapping[str, xr.Dataset],
    attrs: Mapping[str, Any],
    seed: int,
) -> xr.DataTree:
    """Among several blocks, each variable that lies at the observations is named after its own."""
    scalars = {name: values for draws in parts for name, values in draws.scalars.items()}
    by_group: dict[str, dict[str, xr.Dataset]] = {}
    shape = parts[0].predictor.shape[:2]
    for block, (part, _) in zip(fitted.by_block, fitted.outputs):
        draws = parts[fitted.parts.index(part)]
        predictor, likelihood = draws.predictor[..., block.own_rows], block.likelihood
        own = {} if likelihood is None else _about_data(block, likelihood, predictor, draws.values, seed)
        fields = dict.fromkeys(block.outcome.latent_quantities, predictor)
        if not fitted.blocks:
            return _tree(fitted, scalars, fields, {**groups, **own}, attrs, shape)
        name = block.predictors[0].prefix[:-1].replace(".", "_").replace("/", "∕")
        own = {group: ds.rename(dict.fromkeys(ds.data_vars, name)) for group, ds in own.items()}
        fields = {f"{name}_{quantity}": values for quantity, values in fields.items()}
        for group, node in _tree(block, {}, fields, own, attrs, shape).children.items():
            by_group.setdefault(group, {})[name] = node.to_dataset()
    tree = {group: merged(results, prefix=False) for group, results in by_group.items()}
    variables = {name.replace("/", "∕"): (DIMS, values) for name, values in scalars.items()}
    tree["posterior"] = tree["posterior"].assign(variables)[[*variables, *tree["posterior"].data_vars]]
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **tree, **groups})


def _sampled(part: Part, proposals: Proposals, states: np.ndarray, values: np.ndarray) -> _PartDraws:
    rows, names = part.solver.rows, part.space.names
    scalars = dict(zip(part.coefficient_names, np.moveaxis(states[..., rows + part.own_coefficients], 2, 0)))
    scalars |= dict(zip(names, np.moveaxis(values, 2, 0)))
    if proposals.theta is None:
        values = np.tile([proposals.support[0].theta[name] for name in names], (*states.shape[:2], 1))
    return _PartDraws(scalars, values, states[..., :rows])


def _proposals(fitted: Fitted, method: str, best: bool) -> list[Proposals]:
    """From the fit's own approximation; or with ``best``, from EP where Laplace's would seldom be accepted."""
    if not fitted.has_observations:
        require_likelihood(fitted.by_block[0], method, _EXACT_ALREADY)
    require_linear(fitted, method)
    by_part = []
    for part in fitted.parts:
        require_direct(part, method)
        problem, posterior = part.problem, part.theta
        theta = None if posterior.design in ("fixed", "mode") else ThetaProposal.of(problem.space, posterior)
        by_laplace = theta is not None and relies_on_laplace(part)
        if by_laplace and (
            part.marginal_method == "ep" or (best and laplace_error(part, False).latent > 0.05)
        ):
            problem = replace(problem, method=ExpectationPropagation(part.likelihood))
        by_part.append(Proposals(problem, part.likelihood, part.integrated.support, theta))
    return by_part


def _of_parts(fitted: Fitted, results: Sequence[Mapping[str, xr.Dataset]]) -> dict[str, xr.Dataset]:
    """Independent parts are sampled apart, so each has its own statistics, named after its first block."""
    if len(results) == 1:
        return dict(results[0])
    names = [part.predictors[0].prefix[:-1].replace(".", "_") for part in fitted.parts]
    return {
        group: merged({name: own[group] for name, own in zip(names, results)}, prefix=True)
        for group in results[0]
    }


def _worst(by_part: Sequence[Mapping[str, float]]) -> dict[str, float]:
    rules: dict[str, Any] = {"log_evidence": sum, "pareto_k": max, "r_hat": max}
    names = dict.fromkeys(name for attrs in by_part for name in attrs)
    return {name: rules.get(name, min)(attrs[name] for attrs in by_part if name in attrs) for name in names}


def _importance_part(
    part: Part, proposals: Proposals, draws: int, seed: int, progress: bool | None
) -> tuple[_PartDraws, dict[str, xr.Dataset], dict[str, float]]:
    sample = importance.importance_sample(proposals, draws, seed, progress)
    raw = special.softmax(sample.log_weights)
    smoothed, shape = importance.pareto_smoothed(sample.log_weights)
    attrs = {
        "effective_size": draws * importance.effective_share(raw),
        "pareto_k": shape,
        "log_evidence": float(special.logsumexp(sample.log_weights) - np.log(draws)),
    }
    if proposals.theta is not None:
        by_point = np.bincount(sample.point, raw)
        attrs["theta_effective_size"] = len(by_point) * importance.effective_share(by_point)
    # Weights that are nearly equal have no tail to speak of, whatever its shape.
    if shape > _WORST_PARETO_K and attrs["effective_size"] < draws / 2:
        warn(
            f"A few draws carry most of the weight (Pareto k is {shape:.2f}, above {_WORST_PARETO_K}, and "
            f"{attrs['effective_size']:,.0f} of {draws:,} draws are effective), so the sample is unreliable. "
            "Use mcmc()."
        )
    chosen = importance.resample(np.random.default_rng([seed, 2]), smoothed)[None]
    weights = xr.Dataset({"log_weight": ("proposal", sample.log_weights), "weight": ("proposal", smoothed)})
    groups = {"sample_stats": xr.Dataset({"proposal": (DIMS, chosen)}), "proposals": weights}
    return _sampled(part, proposals, sample.states[chosen], sample.values[chosen]), groups, attrs


def _sampled_tree(
    fitted: Fitted, by_part: Sequence[Proposals], sample: Callable[..., Any], seed: int
) -> xr.DataTree:
    seeds = [seed + _OTHER_SEEDS * number for number in range(len(by_part))]
    parts, groups, attrs = zip(
        *(sample(part, own, seed=first) for part, own, first in zip(fitted.parts, by_part, seeds))
    )
    return _tree_of_blocks(fitted, parts, _of_parts(fitted, groups), _worst(attrs), seed)


def importance_sample(fitted: Fitted, draws: int, seed: int, progress: bool | None) -> xr.DataTree:
    draws, seed = check_count("draws", draws, 50), check_count("seed", seed, 0)
    by_part = _proposals(fitted, "importance_sample()", best=False)
    _require_room(fitted, draws)
    return _sampled_tree(fitted, by_part, partial(_importance_part, draws=draws, progress=progress), seed)


def _mcmc_part(
    part: Part, proposals: Proposals, draws: int, chains: int, warmup: int, seed: int, progress: bool | None
) -> tuple[_PartDraws, dict[str, xr.Dataset], dict[str, float]]:
    sample, rows = run_chains(proposals, draws, chains, warmup, seed, progress), part.solver.rows
    rates = {"acceptance_rate": sample.jump_rate, "gradient_acceptance_rate": sample.gradient_rate}
    attrs = {name: float(rate.mean()) for name, rate in rates.items()}
    # θ, the coefficients, and the predictor at some 50 rows.
    watched = [sample.values, sample.states[..., rows:], sample.states[..., : rows : 1 + rows // 50]]
    attrs |= _mixing(np.concatenate(watched, axis=2))
    groups = {"sample_stats": xr.Dataset({name: (DIMS, rate) for name, rate in rates.items()})}
    return _sampled(part, proposals, sample.states, sample.values), groups, attrs


def mcmc(
    fitted: Fitted, draws: int, chains: int, warmup: int | None, seed: int, progress: bool | None
) -> xr.DataTree:
    draws, chains = check_count("draws", draws), check_count("chains", chains)
    seed = check_count("seed", seed, 0)
    warmup = min(50 + draws // 10, 500) if warmup is None else check_count("warmup", warmup, 0)
    by_part = _proposals(fitted, "mcmc()", best=True)
    _require_room(fitted, draws * chains)
    sample = partial(_mcmc_part, draws=draws, chains=chains, warmup=warmup, progress=progress)
    return _sampled_tree(fitted, by_part, sample, seed)


def _mixing(values: np.ndarray) -> dict[str, float]:
    """The worst R-hat and effective size of (chains, draws, quantities). By ranks, as a range may have no variance."""
    chains, draws = values.shape[:2]
    columns = values[..., np.ptp(values, axis=(0, 1)) > 0].reshape(draws * chains, -1).T
    if draws < 8 or not columns.size:
        return {}
    ranks = np.array([np.searchsorted(np.sort(column), column) for column in columns], float)
    ranks = ranks.T.reshape(chains, draws, -1)
    size, reduction = float(effective_size(ranks).min()), float(potential_scale_reduction(ranks).max())
    if reduction > _WORST_SCALE_REDUCTION or size < 100:
        warn(
            f"The chains are too short to trust: R-hat is {reduction:.2f}, and the least effective size is "
            f"{size:,.0f}. Ask for more draws."
        )
    return {"effective_size": size, "r_hat": reduction}


def _draw_states(shared: tuple[Part, Any], task: tuple[int, int, np.random.SeedSequence]) -> np.ndarray:
    (part, predictives), (point, count, seed) = shared, task
    return States(part.solver).draw(predictives[point], np.random.default_rng(seed), count)


def _draw_part(
    part: Part, count: int, seeds: np.random.SeedSequence, progress: bool | None
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Latent states, the θ that each was drawn at, and smooth draws of θ that have the same ranks."""
    rng = np.random.default_rng(seeds.spawn(1)[0])
    counts, names = rng.multinomial(count, part.weights / part.weights.sum()), part.space.names
    tasks = [task for task in zip(range(len(counts)), counts.tolist(), seeds.spawn(len(counts))) if task[1]]
    shared, order = (part, part.predictives(progress)), rng.permutation(count)
    states = map_tasks(_draw_states, shared, tasks, label="Drawing", progress=progress)
    thetas = [[point.theta[name] for name in names] for point in part.support]
    values = np.repeat(thetas, counts, axis=0)[order]
    smooth = {}
    for name, column in zip(names, values.T):
        if (marginal := part.densities.get(name)) is not None:
            ranks = np.lexsort((rng.random(count), column)).argsort()
            smooth[name] = marginal.quantiles(np.sort(rng.random(count)).tolist())[ranks]
    return np.concatenate(states)[order], values, smooth


def to_arviz(fitted: Fitted, draws: int, chains: int, seed: int, progress: bool | None) -> xr.DataTree:
    shape = check_count("chains", chains), check_count("draws", draws)
    _require_room(fitted, chains * draws)
    seeds = np.random.SeedSequence(check_count("seed", seed, 0)).spawn(len(fitted.parts))
    parts, predictors = [], []
    for part, stream in zip(fitted.parts, seeds):
        states, values, smooth = _draw_part(part, chains * draws, stream, progress)
        *fields, coefficients = np.split(states, part.solver.rows * (1 + np.arange(part.solver.outputs)), 1)
        columns = dict(zip(part.coefficient_names, coefficients.T[part.own_coefficients])) | smooth
        predictors += [field.reshape(*shape, -1) for field in fields]
        parts.append(
            _PartDraws(
                {name: column.reshape(shape) for name, column in columns.items()}, values, predictors[-1]
            )
        )
    if not (outcome := fitted.outcome).rows_are_estimates:
        return _tree_of_blocks(fitted, parts, {}, {}, seed)
    named = {name: outcome.quantities[name](predictors) for name in outcome.latent_quantities}
    return _tree(
        fitted,
        {name: values for part in parts for name, values in part.scalars.items()},
        named,
        {},
        {},
        shape,
    )
