"""A model as it was declared: its blocks and shared components. It is fitted, refitted and stored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from ..errors import InputError, suggest
from ..model.blocks.block import Block
from ..model.blocks.observations import Observations
from ..model.blocks.stack import (
    Member,
    centred_in,
    independent_groups,
    member_of,
    require_known_coefficients,
    with_shared_bases,
)
from ..model.blocks.two_parts import parts_of, with_finite_terms
from ..model.components import Component
from ..model.families import Likelihood
from ..model.hyperparameters import Theta, ThetaSpace
from ..posterior.fitted import Fitted, Part, Simulator
from ..posterior.lean import without_rasters_of
from ..posterior.save import position_of
from ..posterior.tangent import without_remainder
from ..posterior.validation.held_out import Folds, ObservationFolds
from ..posterior.validation.scope import require_likelihood, require_linear
from ..posterior.validation.scores import Scorer
from ..storage.blocks import with_declarations
from ..storage.record import Record
from .options import Options
from .responses import fitted_of
from .system import hyperparameter_space, infer_linear, infer_members


@dataclass(frozen=True, eq=False)
class Model:
    """Calling it with other rows for the block in ``focus`` refits it, and gives that response's posterior."""

    blocks: tuple[Block, ...]
    shared: tuple[Component, ...]
    missing: str
    options: Options
    #: Of a joint model, the Dataset whose grid and sites are mapped by default.
    frame: xr.Dataset | None = None
    focus: int = 0

    def fit(self) -> Fitted:
        declared = [with_finite_terms(_at_first_tangent(block), self.missing) for block in self.blocks]
        blocks = [part for block in declared for part in parts_of(block)]
        shared = centred_in(blocks, self.shared)
        members = [member_of(block, shared, self.missing) for block in blocks]
        members, shared = with_shared_bases(members, shared)
        require_known_coefficients(members)
        groups = [[members[number] for number in group] for group in independent_groups(blocks, shared)]
        spaces = [hyperparameter_space(group, shared) for group in groups]
        fits = list(map(infer_members, groups, spaces, _options_for(spaces, self.options)))
        fitted = {member.block.name: member.block for group, _ in fits for member in group}
        model = replace(
            self, blocks=tuple(fitted.get(block.name, block) for block in declared), shared=shared
        )
        return model.assemble([part for _, part in fits])

    def assemble(self, parts: Sequence[Part]) -> Fitted:
        """From the posteriors of its `independent_groups`."""
        refits = [replace(self, focus=number) for number in range(len(self.blocks))]
        return fitted_of(self.blocks, parts, self.frame, self, refits)

    def with_data(self, data: Observations) -> Model:
        return self.with_all_data(
            [data if n == self.focus else block.data for n, block in enumerate(self.blocks)]
        )

    def with_all_data(self, data: Sequence[Observations]) -> Model:
        return replace(
            self, blocks=tuple(replace(block, data=rows) for block, rows in zip(self.blocks, data))
        )

    def without_datasets(self) -> Model:
        """For workers, which need the rows alone."""
        model = self.with_all_data([block.data.without_dataset() for block in self.blocks])
        return replace(model, frame=None if self.frame is None else xr.Dataset())

    def _in_focus(self, fitted: Fitted) -> Fitted:
        return fitted.responses.get(self.blocks[self.focus].name, fitted)

    def __call__(self, data: Observations) -> Fitted:
        return self._in_focus(self.with_data(data).fit())

    def jointly(self, data: Sequence[Observations]) -> Fitted:
        return self.with_all_data(data).fit()

    def observed(self, fitted: Fitted, method: str) -> Observations:
        require_likelihood(fitted.by_block[0], method)
        return fitted.observations

    def folds(self, fitted: Fitted, data: Observations, scorer: Scorer, uniforms: np.ndarray) -> Folds:
        return ObservationFolds(self.without_datasets(), data.without_dataset(), scorer, uniforms)

    def simulator(self, fitted: Fitted) -> Simulator:
        if len(parts_of(block := self.blocks[0])) > 1 or self.frame is not None or block.data.rows.cells:
            raise InputError(
                "calibrate() simulates one response of one linear predictor, so it takes no joint model, no Delta "
                "and no polygons that are fitted at the cells. Use cross_validate()."
            )
        likelihood = require_likelihood(fitted, "calibrate()")
        require_linear(fitted, "calibrate()")
        return partial(self._fit_simulated, fitted, likelihood)

    def _fit_simulated(
        self,
        fitted: Fitted,
        likelihood: Likelihood,
        predictors: np.ndarray,
        theta: Theta,
        rng: np.random.Generator,
    ) -> Fitted:
        """Draw new responses and fit them under the priors of ``fitted``, which they must not rescale."""
        (part,), size = fitted.parts, likelihood.data.size
        values = fitted.outcome.draw(rng, predictors[..., None], size[:, None], theta)[:, 0].astype(float)
        model = self.with_data(fitted.observations.with_simulated(values))
        member = Member(model.blocks[0], part.predictors[0], [])
        return model.assemble([infer_linear([member], part.problem.space, self.options, verify=False)])

    def add_to_record(self, fit: Record, grid: bool) -> Record:
        if len(fit["blocks"]) < len(self.blocks):
            raise InputError("This is one response of a joint model. Save the posterior that fit_joint gave.")
        blocks = list(map(with_declarations, fit["blocks"], self.blocks))
        model = Record("model_blocks", missing=self.missing, options=self.options.record())
        if self.frame is not None:
            frame = self.frame if grid else without_rasters_of(self.frame)
            model["dataset"] = position_of(frame, fit["datasets"])
        return fit.updated(blocks=blocks, shared=list(self.shared), model=model)


def _at_first_tangent(block: Block) -> Block:
    if block.data.rows.cells is None:
        return block
    return replace(block, data=replace(block.data, rows=without_remainder(block.data.rows)))


def _options_for(spaces: Sequence[ThetaSpace], options: Options) -> list[Options]:
    """A user's own grid is split among the independent parts."""
    if len(spaces) == 1 or not isinstance(grids := options.integration, Mapping):
        return [options] * len(spaces)
    names = [name for space in spaces for name in space.names]
    for name in (name for name in grids if name not in names):
        raise InputError(f"integration names {name!r}, which is not estimated. {suggest(name, names)}")
    own = [{name: grids[name] for name in space.names if name in grids} for space in spaces]
    return [replace(options, integration=grid) for grid in own]
