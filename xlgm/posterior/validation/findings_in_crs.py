"""Whether the CRS distorts the distances and areas that a fit rests on."""

from __future__ import annotations

from ...errors import list_some
from ...geo.distortion import TOLERANCE, Distortion, describe_scales, distortion_over, is_distorted, variation
from ...model.components import Field
from ..fitted import Fitted
from .finding import Finding


def distortion(fitted: Fitted) -> list[Finding] | None:
    """At most one finding, so that a fit warns once. A `Besag` has neighbours and no distances."""
    lengths = [
        f"{component.name}.{component.length_name}"
        for component in fitted.components
        if isinstance(component, Field)
    ]
    rows, pattern = fitted.observations.rows, any(map(fitted.outcome.is_per_area, fitted.outcome.quantities))
    if not (lengths or pattern) or rows.x is None or rows.y is None:
        return None
    if (measured := distortion_over(rows.x, rows.y, rows.crs)) is None:
        return None
    sentences = []
    if lengths and is_distorted(measured.distance_scales):
        sentences.append(_effect_on_fields(measured, lengths))
    if pattern and is_distorted(measured.area_scale):
        sentences.append(_effect_on_intensity(measured))
    return [Finding("crs", " ".join(sentences), measured.advice, serious=True)] if sentences else []


def _effect_on_fields(measured: Distortion, lengths: list[str]) -> str:
    scales = measured.distance_scales
    effect = (
        f"Distances in {measured.crs.name} are {describe_scales(scales)} those on the ground where the data "
        f"lie, and the same holds for {list_some(lengths)}, whether estimated or stated."
    )
    if (uneven := variation(scales)) <= TOLERANCE:
        return f"{effect} The factor is nearly constant, so maps from an estimated range are little affected."
    return (
        f"{effect} On the ground, the range differs by a factor of up to {uneven:.3g} between places or "
        "directions, which affects the maps too."
    )


def _effect_on_intensity(measured: Distortion) -> str:
    scales = measured.area_scale
    effect = (
        f"Areas in {measured.crs.name} are {describe_scales(scales)} those on the ground in the window, so "
        f"the intensity is {describe_scales(1 / scales)} that per unit of true area."
    )
    if (uneven := variation(scales)) <= TOLERANCE:
        return f"{effect} The factor is nearly constant, so it cancels in aggregate(how='total')."
    return (
        f"{effect} That adds a false trend, by a factor of {uneven:.3g} across the window, which can bias "
        "the coefficients, the maps and the regions' expected counts."
    )
