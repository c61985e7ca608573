"""The posterior as a terminal and a notebook show it."""

from __future__ import annotations

import html
import math
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import pandas as pd

from ..model.components import Component, Field
from .fitted import Fitted, Part

# The words for each field of `EvidenceKind`.
_CAVEATS = (
    "conditional on θ",
    "of the Max step's estimates",
    "as if groups shared no replicates",
    "up to a constant",
)


class EvidenceKind(NamedTuple):
    """The ways in which a log evidence is not the plain log p(y). Only two of one kind can be compared."""

    at_mode: bool
    of_estimates: bool
    ignores_shared_errors: bool
    improper: bool

    @classmethod
    def of(cls, fitted: Fitted) -> EvidenceKind:
        at_mode = any(part.theta.design == "mode" for part in fitted.parts)
        shared = any(part.errors is not None for part in fitted.parts)
        return cls(at_mode, fitted.outcome.rows_are_estimates, shared, bool(fitted.improper_priors))

    def __str__(self) -> str:
        return ", ".join(compress(_CAVEATS, self)) or "the plain log p(y)"


def _declared(component: Component) -> str:
    """Without a field's approximation, which the solver's line gives."""
    return repr(replace(component, approximation="auto") if isinstance(component, Field) else component)


def _integration(part: Part) -> str:
    design, points = part.theta.design, len(part.theta.weights)
    return f"{design}, {points:,} points ({len(part.support)} for maps)" if points > 1 else design


def facts(fitted: Fitted) -> dict[str, str]:
    """The lines above the summary, by topic."""
    parts, lines = fitted.parts, dict(fitted.outcome.headline)
    lines["latent"] = ", ".join(map(_declared, fitted.components)) or "none"
    lines |= fitted.outcome.describe_rows(fitted.observations)
    if fitted.responses:
        rows = ((name, fit.outcome.describe_rows(fit.observations)) for name, fit in fitted.responses.items())
        lines["observations"] = "; ".join(f"{name} {words['observations']}" for name, words in rows)
    for topic in dict.fromkeys(topic for part in parts for topic in part.choices):
        choices = [part.choices[topic] for part in parts if topic in part.choices]
        lines[topic] = "; ".join(dict.fromkeys(choices))
    if fitted.monte_carlo_error:
        lines["Monte Carlo"] = fitted.monte_carlo_error
    lines["integration"] = "; ".join(map(_integration, parts))
    kind = EvidenceKind.of(fitted)
    evidence = f"{fitted.log_evidence:.2f}" + (f" ({kind})" if any(kind) else "")
    evidence += ", with the responses that share its components" * fitted.is_one_of_several
    return lines | {"log evidence": "not available" if math.isnan(fitted.log_evidence) else evidence}


def _number(value: float) -> str:
    return f"{value:.4g}"


def as_text(fitted: Fitted, summary: pd.DataFrame) -> str:
    lines = [f"  {topic + ':':<13} {words}" for topic, words in facts(fitted).items()]
    table = summary.rename_axis(None).to_string(float_format=_number, max_rows=60) if len(summary) else ""
    return "\n".join(["<xlgm.Posterior>", *lines, "", table]).rstrip()


def as_html(fitted: Fitted, summary: pd.DataFrame) -> str:
    lines = "".join(
        f'<tr><th style="text-align:left">{html.escape(topic)}</th>'
        f'<td style="text-align:left">{html.escape(words)}</td></tr>'
        for topic, words in facts(fitted).items()
    )
    table = summary.rename_axis(None).to_html(float_format=_number, max_rows=60, escape=True, border=0)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>xlgm.Posterior</b><table>{lines}</table>{table}</div>'
    )
