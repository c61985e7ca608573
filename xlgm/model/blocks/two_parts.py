"""A response of the family `Delta` as two blocks: presence in every row, and the positive amounts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..families import Binomial
from ..families.delta import PARTS, Delta
from .block import Block
from .checks import freeze_design


def with_finite_terms(block: Block, missing: str) -> Block:
    """Less the rows on which a term of either part is not finite, so that both parts are of the same rows."""
    if block.presence is None:
        return block
    data = block.data
    for formula in (block.formula, block.presence.formula):
        data = freeze_design(formula, data, missing)[1]
    return replace(block, data=data)


def parts_of(block: Block) -> tuple[Block, ...]:
    """The blocks that are fitted for a declared one."""
    if (declared := block.presence) is None:
        return (block,)
    responses = block.likelihood.data
    assert isinstance(block.family, Delta)
    first, second = (f"{block.prefix}{part}" for part in PARTS)
    is_present = responses.value > 0
    trials = replace(responses, value=1.0 * is_present, size=np.ones(len(is_present)))
    presence = replace(block, name=first, family=Binomial(), data=replace(block.data, responses=trials))
    presence = replace(presence, **declared._asdict(), nonlinear=None, presence=None)
    amounts = block.data.subset(is_present)
    return presence, replace(block, name=second, family=block.family.amounts, data=amounts, presence=None)
