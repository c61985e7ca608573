"""The posterior as a terminal and a notebook show it."""

from __future__ import annotations

import html
import math
from dataclasses import replace

import pandas as pd

from ..model.components import Component, Field
from .fitted import Fitted


def log_evidence(fitted: Fitted) -> float:
    return float(sum(part.integrated.theta.log_evidence for part in fitted.parts))


def evidence_caveats(fitted: Fitted) -> tuple[str, ...]:
    """The ways in which ``log_evidence`` is not the plain log p(y)."""
    parts = fitted.parts
    flat = [not each.coefficients.proper for each in fitted.predictors]
    flat += [not part.problem.space.proper for part in parts]
    flat += [not each.proper for each in fitted.components]
    caveats = {
        "conditional on θ": any(part.integrated.theta.design == "mode" for part in parts),
        fitted.outcome.evidence_caveat: True,
        "as if groups shared no replicates": any(part.errors is not None for part in parts),
        "up to a constant": any(flat),
    }
    return tuple(words for words, holds in caveats.items() if words and holds)


def _declared(component: Component) -> str:
    """The solver's line says how a field is approximated."""
    return repr(replace(component, approximation="auto") if isinstance(component, Field) else component)


def facts(fitted: Fitted) -> dict[str, str]:
    observations, parts = fitted.observations, fitted.parts
    found = dict(fitted.outcome.headline)
    found["latent"] = ", ".join(_declared(each) for each in fitted.components) or "none"
    found |= fitted.outcome.describe_rows(observations)
    for topic in dict.fromkeys(topic for part in parts for topic in part.choices):
        found[topic] = "; ".join(
            dict.fromkeys(part.choices[topic] for part in parts if topic in part.choices)
        )
    if errors := dict.fromkeys(part.monte_carlo_error for part in parts if part.monte_carlo_error):
        found["Monte Carlo"] = "; ".join(errors)
    found["integration"] = "; ".join(
        f"{theta.design}, {len(theta.weights):,} points ({len(part.support)} for maps)"
        if len(theta.weights) > 1
        else theta.design
        for part in parts
        for theta in [part.integrated.theta]
    )
    caveats = ", ".join(evidence_caveats(fitted))
    found["log evidence"] = f"{log_evidence(fitted):.2f}" + (f" ({caveats})" if caveats else "")
    if math.isnan(log_evidence(fitted)):
        found["log evidence"] = "not available"
    return found


def _number(value: float) -> str:
    return f"{value:.4g}"


def as_text(fitted: Fitted, summary: pd.DataFrame) -> str:
    lines = [f"  {topic + ':':<14}{words}" for topic, words in facts(fitted).items()]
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
