"""``check``: a health report in plain words."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable
from dataclasses import dataclass

from ..fitted import Fitted
from . import findings_in_crs as in_crs
from . import findings_in_data as in_data
from . import findings_in_regions as in_regions
from . import findings_in_solver as in_solver
from . import findings_in_theta as in_theta
from .autocorrelation import residuals
from .finding import Finding
from .frequencies import is_table_of_frequencies
from .nugget import nugget

_WIDTH = 100


@dataclass(frozen=True, repr=False)
class Health:
    """What `Posterior.check` found.

    Attributes
    ----------
    findings
        Each has a ``topic``, a ``message``, the ``advice`` on what to do next, and whether it is ``serious``.
    passed
        The topics that were examined and are fine.
    """

    findings: tuple[Finding, ...]
    passed: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether there is no finding."""
        return not self.findings

    def __bool__(self) -> bool:
        return self.ok

    @property
    def _verdict(self) -> str:
        count = len(self.findings)
        return "ok" if self.ok else f"{count} finding{'s' * (count > 1)}"

    def __repr__(self) -> str:
        def wrapped(text: str, first: str, later: str = "  ") -> str:
            return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=later)

        lines = [f"<xlgm health report: {self._verdict}>"]
        for finding in self.findings:
            lines.append(wrapped(f"{finding.title}: {finding.message}", "- "))
            lines.append(wrapped(f"Next: {finding.advice}", "  "))
        return "\n".join([*lines, wrapped(f"Fine: {', '.join(self.passed) or 'nothing'}.", "")])

    def _repr_html_(self) -> str:
        items = "".join(
            f"<li><b>{html.escape(finding.title)}</b>: {html.escape(finding.message)}<br>"
            f"<i>Next:</i> {html.escape(finding.advice)}</li>"
            for finding in self.findings
        )
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>xlgm health report: {self._verdict}</b>'
            f"<ul>{items}</ul>Fine: {html.escape(', '.join(self.passed)) or 'nothing'}.</div>"
        )


def _of_outcome(topic: str) -> Callable[[Fitted], list[Finding] | None]:
    return lambda fitted: fitted.outcome.findings(topic, fitted.observations)


def _by_block(examine: Callable[[Fitted], list[Finding] | None]) -> Callable[[Fitted], list[Finding] | None]:
    """For what concerns one response's observations. Among several, each finding says whose it is."""

    def of_all(fitted: Fitted) -> list[Finding] | None:
        if not fitted.blocks:
            return examine(fitted)
        results = {block.predictors[0].prefix[:-1]: examine(block) for block in fitted.blocks}
        findings = [
            finding._replace(message=f"In {name!r}: {finding.message}")
            for name, result in results.items()
            for finding in result or ()
        ]
        return None if all(result is None for result in results.values()) else findings

    return of_all


def _of_left_out(
    examine: Callable[[Fitted], list[Finding] | None],
) -> Callable[[Fitted], list[Finding] | None]:
    return lambda fitted: None if is_table_of_frequencies(fitted) else examine(fitted)


# An examination gives its findings, or None where it has no meaning. Those that every fit runs must be cheap.
_IN_EVERY_FIT = {
    "convergence": in_theta.convergence,
    "bounds": in_theta.bounds,
    "lattice": in_theta.lattice,
    "separation": _by_block(in_data.separation),
    "groups": _of_outcome("groups"),
    "total": _by_block(in_data.total),
    "nugget": _by_block(nugget),
    "solver": in_solver.solver,
    "crs": in_crs.distortion,
    "neighbours": in_regions.neighbours,
}
_EXAMINATIONS = _IN_EVERY_FIT | {
    "replicates": _of_outcome("replicates"),
    "dependence": _of_outcome("dependence"),
    "priors": in_theta.priors,
    "noise": _by_block(in_regions.noise),
    "range": in_theta.ranges,
    "signal": in_theta.signal,
    "dispersion": _by_block(_of_left_out(in_data.dispersion)),
    "residuals": _by_block(_of_left_out(residuals)),
    "approximation": in_data.approximation,
    "release": in_solver.earlier_release,
}


def serious_findings(fitted: Fitted) -> list[Finding]:
    results = [examine(fitted) or [] for examine in _IN_EVERY_FIT.values()]
    return [finding for result in results for finding in result if finding.serious]


def check(fitted: Fitted) -> Health:
    results = {topic: examine(fitted) for topic, examine in _EXAMINATIONS.items()}
    findings = [finding for result in results.values() for finding in result or ()]
    failed = {finding.topic for finding in findings}
    passed = tuple(topic for topic, result in results.items() if result == [] and topic not in failed)
    return Health(tuple(sorted(findings, key=lambda finding: not finding.serious)), passed)
