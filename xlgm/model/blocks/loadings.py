"""The numbers that multiply a shared component in each block: their priors, and whether they are identified."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...errors import InputError, list_some
from ..components import Component
from ..hyperparameters import REAL, Hyperparameter
from ..priors import Normal, Prior
from .block import Block

# The default prior's sd, in units of the loading at which the component is as large in both predictors.
_PRIOR_SD = 3.0


def loading_name(block: Block, component: Component) -> str | None:
    """That of the hyperparameter, or None where the loading is 1."""
    return None if block.loadings.get(component.name, 1) == 1 else f"{block.prefix}{component.name}.loading"


def is_loading(name: str) -> bool:
    return name.endswith(".loading")


def shared_in(block: Block, shared: Sequence[Component]) -> list[Component]:
    return [component for component in shared if block.loadings.get(component.name, 1) != 0]


def _stated_size(block: Block, component: Component) -> float | None:
    """The loading if it is a number, or the median of a prior that all but fixes its sign."""
    setting = block.loadings.get(component.name, 1.0)
    if not isinstance(setting, Prior):
        return setting
    if not setting.proper or 0.01 < setting.cdf(np.array(0.0)) < 0.99:
        return None
    return Hyperparameter("", setting, 1.0, REAL).prior_median


def require_identified(blocks: Sequence[Block], shared: Sequence[Component]) -> None:
    for component in shared:
        if not (users := [block for block in blocks if shared_in(block, [component])]):
            raise InputError(
                f"Every loading of {component.name!r} is 0, so no response has it. Take it out of shared=."
            )
        if not any(_stated_size(block, component) for block in users):
            names = list_some([loading_name(block, component) for block in users])
            raise InputError(
                f"Nothing identifies {names}: every loading of {component.name!r} is estimated, so they can all "
                "change sign, or grow as its sd shrinks. Fix one, as by giving a response "
                f"latent=[xlgm.Scaled({component.name!r}, loading=1)]."
            )


def loadings_of(
    component: Component, blocks: Sequence[Block], spreads: Sequence[float]
) -> tuple[list[Hyperparameter], float]:
    """The hyperparameters of the blocks that have the component, and its plausible variation at a loading of 1."""
    sizes = [_stated_size(block, component) for block in blocks]
    own_spread = next(spread / abs(size) for spread, size in zip(spreads, sizes) if size)
    hyperparameters = []
    for block, spread in zip(blocks, spreads):
        if name := loading_name(block, component):
            setting, typical = block.loadings[component.name], spread / own_spread
            setting = Normal(0, _PRIOR_SD * typical) if setting is None else setting
            hyperparameters.append(Hyperparameter(name, setting, 0.7 * typical, REAL, unit=typical))
    return hyperparameters, own_spread
