"""Whether the CRS distorts the distances and areas that a fit rests on."""

from __future__ import annotations

import numpy as np

from ...errors import list_some
from ...geo.distortion import TOLERANCE, describe_scales, distortion_over, is_distorted, variation
from ...model.components import Field
from ..fitted import Fitted
from .finding import Finding

_UNEVEN_RANGE = (
    "On the ground, the range differs by a factor of up to {:.3g} between places or directions, which affects "
    "the maps too."
)
_UNEVEN_INTENSITY = (
    "That adds a false trend, by a factor of {:.3g} across the window, which can bias the coefficients, the maps "
    "and the regions' expected counts."
)


def distortion(fitted: Fitted) -> list[Finding] | None:
    """At most one finding, so that a fit warns once. A `Besag` has neighbours and no distances."""
    fields = [component for component in fitted.components if isinstance(component, Field)]
    lengths = [f"{field.name}.{field.length_name}" for field in fields]
    rows, pattern = fitted.observations.rows, any(map(fitted.outcome.is_per_area, fitted.outcome.quantities))
    if not (lengths or pattern) or rows.x is None or rows.y is None:
        return None
    if (measured := distortion_over(rows.x, rows.y, rows.crs)) is None:
        return None
    distances, areas, sentences = measured.distance_scales, measured.area_scale, []
    if lengths and is_distorted(distances):
        sentences += [
            f"Distances in {measured.crs.name} are {describe_scales(distances)} those on the ground where the data "
            f"lie, and the same holds for {list_some(lengths)}, whether estimated or stated.",
            _consequence(distances, "maps from an estimated range are little affected", _UNEVEN_RANGE),
        ]
    if pattern and is_distorted(areas):
        sentences += [
            f"Areas in {measured.crs.name} are {describe_scales(areas)} those on the ground in the window, so "
            f"the intensity is {describe_scales(1 / areas)} that per unit of true area.",
            _consequence(areas, "it cancels in aggregate(how='total')", _UNEVEN_INTENSITY),
        ]
    return [Finding("crs", " ".join(sentences), measured.advice, serious=True)] if sentences else []


def _consequence(scales: np.ndarray, if_even: str, if_uneven: str) -> str:
    if (factor := variation(scales)) <= TOLERANCE:
        return f"The factor is nearly constant, so {if_even}."
    return if_uneven.format(factor)
