"""The memory limits that control groups and Slurm put on this process."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# By the file system's type: versions 1 and 2 of control groups.
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _unescaped(field: str) -> PurePosixPath:
    """The kernel writes a space in a mount's path as an octal escape."""
    return PurePosixPath(re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field))


def _limit_files(root: Path) -> Iterator[Path]:
    """Those of this process's own group and of each one above it, since the least of them binds."""
    groups = {}
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _text(root / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        kind = system[0] if system else ""
        if kind not in groups or (kind == "cgroup" and "memory" not in system[-1].split(",")):
            continue
        # A container mounts only its own part of the hierarchy.
        mounted, folder = _unescaped(mount[3]), root / _unescaped(mount[4]).relative_to("/")
        inner = groups[kind].relative_to(mounted) if groups[kind].is_relative_to(mounted) else PurePosixPath()
        for level in (inner, *inner.parents):
            yield folder / level / _LIMIT_FILES[kind]
    # Where /proc is hidden, a container's own limit is still in the usual places.
    yield from (root / "sys/fs/cgroup" / name for name in ("memory.max", "memory/memory.limit_in_bytes"))


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """In bytes. ``root`` is that of the file system."""
    return [int(text) for path in _limit_files(root) if (text := _text(path).strip()).isdecimal()]


def slurm_limits() -> list[int]:
    """The bytes that the job was granted on this node, which Slurm may enforce without a control group."""

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    # In a job, 0 asks for all of the node's memory.
    megabytes = number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    return [megabytes * 2**20] if megabytes else []
