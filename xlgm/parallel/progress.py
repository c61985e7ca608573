"""Progress bars."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from .scheduler import Advance, is_nested

_DELAY_SECONDS = 2.0


@contextmanager
def progress_bar(label: str, progress: bool | None) -> Iterator[Advance]:
    """With ``progress=None`` only long, interactive work shows a bar."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if is_nested() or not (interactive if progress is None else progress):
        yield lambda done, added: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=0, delay=0.0 if progress else _DELAY_SECONDS, leave=False) as bar:

        def advance(done: int, added: int) -> None:
            bar.total += added
            bar.update(done)

        yield advance
