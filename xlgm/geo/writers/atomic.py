"""Writing a file so that it appears whole or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ...errors import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str], sidecars: Sequence[str] = ()) -> Iterator[Path]:
    """Yields a path to write to, which replaces ``path`` only if the block ends well.

    It lies in a scratch folder beside ``path``, which may hold working files too and is always removed.
    ``sidecars`` are endings, added to the name, of files that belong to it: each is replaced or removed.
    """
    if "://" in str(path):
        raise InputError(f"{str(path)!r} is not a local path. Write to a local file, then copy it.")
    # Resolved, so that a symbolic link is written through and not replaced.
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{str(path)!r} is a folder or a device. Give the name of a file.")
    try:
        folder = Path(tempfile.mkdtemp(prefix=".xlgm-", dir=target.parent))
    except OSError as error:
        raise InputError(
            f"{str(path)!r} cannot be written ({error.strerror}). Choose a writable folder that exists."
        ) from error
    try:
        scratch = folder / target.name
        yield scratch
        written = [ending for ending in sidecars if Path(f"{scratch}{ending}").exists()]
        for ending in ["", *written]:
            # A network file system may report a full disk only now.
            with open(f"{scratch}{ending}", "r+b") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, f"{scratch}{ending}")
        os.replace(scratch, target)
        for ending in sidecars:
            if ending in written:
                os.replace(f"{scratch}{ending}", f"{target}{ending}")
            else:
                Path(f"{target}{ending}").unlink(missing_ok=True)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
