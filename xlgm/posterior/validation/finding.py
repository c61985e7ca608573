"""One item of a health report."""

from __future__ import annotations

from typing import NamedTuple


class Finding(NamedTuple):
    """A ``serious`` one is also a warning of the fit itself."""

    topic: str
    message: str
    advice: str
    serious: bool = False

    @property
    def title(self) -> str:
        return self.topic.capitalize() + " (serious)" * self.serious
