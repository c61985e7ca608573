"""What the regions and their neighbours say about a fit's health."""

from __future__ import annotations

import numpy as np

from ...errors import list_some
from ...linalg.dense import distinct_rows
from ...model.components import BYM2, Areal, Nugget
from ..fitted import Fitted
from .finding import Finding

# Real islands are seldom a larger share of a map's regions, or of a small map more than a few.
_MOST_ISLANDS, _FEW_ISLANDS = 0.25, 3


def neighbours(fitted: Fitted) -> list[Finding] | None:
    """So many regions without a neighbour that the polygons probably have gaps, or the stated pairs are too few."""
    areal = [component for component in fitted.components if isinstance(component, Areal)]
    graphs = {id(component.graph.pairs): component.graph for component in areal if component.graph}
    findings = []
    for graph in graphs.values():
        islands = np.flatnonzero(graph.is_island)
        if len(islands) == graph.size or len(islands) > max(_MOST_ISLANDS * graph.size, _FEW_ISLANDS):
            message = (
                f"{len(islands):,} of the {graph.size:,} regions have no neighbour (polygons {list_some(islands)}), "
                "so they borrow nothing from those near them."
            )
            advice = "If they are true islands, that is right. Otherwise state their links with neighbours=."
            findings.append(Finding("neighbours", message, advice, serious=2 * len(islands) > graph.size))
    return findings if graphs else None


def noise(fitted: Fitted) -> list[Finding] | None:
    """With one observation a region, BYM2's independent part and any other noise can stand in for each other."""
    part, rows, likelihood = fitted.parts[0], fitted.observations.rows, fitted.likelihood
    free = set(part.space.names)
    components = [bym2 for bym2 in part.components_of(BYM2) if not bym2.by and f"{bym2.name}.share" in free]
    if likelihood is None or not components:
        return None
    rivals = {"family.sd", "family.scale", "family.cv", "family.dispersion"}
    rivals = {part.predictors[0].prefix + name for name in rivals}
    rivals = free & (rivals | {f"{nugget.name}.sd" for nugget in part.components_of(Nugget) if not nugget.by})
    bym2 = components[0]
    assert bym2.graph is not None
    if not rivals or len(distinct_rows(bym2.graph.locate(rows)[:, None].astype(float))[0]) < rows.size:
        return []
    message = (
        f"Each region has one observation, so the data can hardly tell the independent part of {bym2.name!r} from "
        f"the noise of {list_some(sorted(rivals))}. The priors divide the two, and so decide how far each region "
        "is smoothed."
    )
    advice = "State the noise if you know it, as in Gaussian(sd='standard_error'), or use Poisson or Binomial alone."
    return [Finding("noise", message, advice)]
