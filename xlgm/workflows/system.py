"""Fitting the blocks that belong together. Predictors that are not linear are linearised in turn with θ's search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..inference.latent.laplace import Laplace
from ..inference.theta.result import Trouble
from ..model.blocks.stack import Member, shared_hyperparameters, stack
from ..model.components import Component
from ..model.hyperparameters import Theta, ThetaSpace
from ..parallel import single_threaded_blas
from ..posterior.fitted import Part, conditional_at
from .infer import Options, infer
from .linearise import FunctionTangent, Lineariser, PolygonTangent

_MOST_STEPS = 40
_MOST_ROUNDS = 6
# In posterior sds, a step too short to move θ's mode.
_NEGLIGIBLE_MOVE = 0.1


def is_stacked(members: Sequence[Member]) -> bool:
    return len(members[0].predictor.components) > len(members[0].block.components)


def hyperparameter_space(members: Sequence[Member], shared: Sequence[Component]) -> ThetaSpace:
    own = [parameter for member in members for parameter in member.hyperparameters]
    return ThetaSpace([*shared_hyperparameters(members, shared), *own])


def infer_linear(members: Sequence[Member], space: ThetaSpace, options: Options, verify: bool) -> Part:
    stacked = is_stacked(members)
    data, likelihood = stack([member.block for member in members], stacked)
    predictors = [replace(member.predictor, block=n if stacked else None) for n, member in enumerate(members)]
    return infer(predictors, space, Laplace(likelihood), data, options, verify)


def infer_members(
    members: Sequence[Member], space: ThetaSpace, options: Options
) -> tuple[list[Member], Part]:
    """The members as they were last linearised, and their posterior."""
    system = _System(members)
    if not system.linearisers:
        return system.members, infer_linear(members, space, options, verify=True)
    quick = replace(options, method="laplace", integration="mode", progress=False)
    with single_threaded_blas():
        theta: Theta = space.theta(space.start())
        for _ in range(_MOST_ROUNDS):
            moved, unsettled = system.iterate(theta, space, quick)
            if not len(space) or (moved < _NEGLIGIBLE_MOVE and not unsettled):
                break
            warm = (replace(hyper, guess=theta[hyper.name], other_guesses=()) for hyper in space.everything)
            theta = infer_linear(system.members, ThetaSpace(warm), quick, verify=False).support[0].theta
        part = infer_linear(system.members, space, options, verify=True)
        if len(space) and moved > 5 * _NEGLIGIBLE_MOVE:
            unsettled = list(system.linearisers.values())
        troubles: list[Trouble] = [lineariser.not_converged for lineariser in unsettled]
        for number, lineariser in system.linearisers.items():
            troubles += lineariser.troubles(part.with_only([part.predictors[number]]), not unsettled)
    words = "; ".join(filter(None, (lineariser.description for lineariser in system.linearisers.values())))
    choices: Mapping[str, str] = {**({"predictor": words} if words else {}), **part.choices}
    return system.members, replace(part.with_troubles(*dict.fromkeys(troubles)), choices=choices)


class _System:
    def __init__(self, members: Sequence[Member]) -> None:
        self._declared = members
        self.linearisers: dict[int, Lineariser] = {}
        for number, member in enumerate(members):
            if member.block.nonlinear is not None:
                self.linearisers[number] = FunctionTangent(member)
            elif member.predictor.at_cells and member.block.family.link_name != "identity":
                self.linearisers[number] = PolygonTangent(member)

    @property
    def members(self) -> list[Member]:
        linearised = {number: lineariser.member for number, lineariser in self.linearisers.items()}
        return [linearised.get(number, member) for number, member in enumerate(self._declared)]

    def iterate(self, theta: Theta, space: ThetaSpace, options: Options) -> tuple[float, list[Lineariser]]:
        """Iterate at fixed θ. Returns the first step's length, and the linearisers whose steps did not die out."""
        fixed = ThetaSpace(replace(hyper, setting=theta[hyper.name]) for hyper in space.everything)
        lengths: list[list[float]] = []
        longest = 1.0
        for _ in range(_MOST_STEPS):
            part = infer_linear(self.members, fixed, options, verify=False)
            conditional = conditional_at(part.solver, part.support[0])
            lengths.append(
                [
                    lineariser.propose(part.with_only([part.predictors[number]]), conditional)
                    for number, lineariser in self.linearisers.items()
                ]
            )
            # A step no shorter than the last means that the iteration oscillates, so later steps are cut short.
            if len(lengths) > 1 and 0.95 * max(lengths[-2]) < max(lengths[-1]) < 3:
                longest = max(longest * 0.6, 0.1)
            for lineariser in self.linearisers.values():
                lineariser.step(longest)
            pairs = zip(self.linearisers.values(), lengths[-1])
            if not (
                unsettled := [lineariser for lineariser, length in pairs if not length < lineariser.tolerance]
            ):
                break
        return max(lengths[0]), unsettled
