"""Axes to draw on, and labels that stay text."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, XlgmError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAIN, SECOND, FAINT = "#1f5f99", "#c8501e", "#777777"
#: Keeps a name with dollar signs or underscores from being typeset as mathematics.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


class MissingExtraError(XlgmError, ImportError):
    """An optional library is not installed."""


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise MissingExtraError("Plots need matplotlib. Install it with: pip install 'xlgm[plot]'") from error
    return matplotlib.pyplot


def panels(ax: Any, count: int, size: tuple[float, float] = (4.6, 3.6), columns: int = 3) -> np.ndarray:
    """The ``count`` axes that were given, as a flat array; or those of a new figure."""
    plt = pyplot()
    if ax is not None:
        given = np.array(ax, dtype=object).ravel()
        if len(given) != count or not all(isinstance(panel, plt.Axes) for panel in given):
            raise InputError(f"This plot has {count} panel(s), so ax= must be as many axes, not {ax!r:.80}.")
        return given
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, number + 1) for number in range(count)], dtype=object)


def label(ax: Axes, title: str = "", x: str = "", y: str = "") -> None:
    ax.set_title(title, fontsize="medium", **AS_TEXT)
    ax.set_xlabel(x, **AS_TEXT)
    ax.set_ylabel(y, **AS_TEXT)


def colour_bar(ax: Axes, artist: Any, words: str = "", extend: str = "neither") -> None:
    """Beside the axes and as tall as they are, whatever their aspect."""
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.04, 1)), extend=extend)
    bar.set_label(words, **AS_TEXT)
