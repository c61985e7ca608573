"""How much memory this process may use, and refusing a job that needs more."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from ..errors import TooLargeError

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
    """The limit files of this process's control group and of all its ancestors, since the least limit applies."""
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

    # A grant of 0 means all of the node's memory, which is no limit.
    megabytes = number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    return [megabytes * 2**20] if megabytes else []


def memory_limit() -> int:
    """The bytes that this process may use: the least of the machine's, its cgroups', Slurm's and ``ulimit -v``."""
    import psutil

    limits = [psutil.virtual_memory().total, *cgroup_limits(), *slurm_limits()]
    if sys.platform != "win32":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(cap)
    return min(limits)


def require_memory(needed: float, job: str, way_out: str) -> None:
    """Refuse at once a job whose estimate of ``needed`` bytes is past the limit."""
    if needed > 2**27 and needed > (limit := memory_limit()):
        raise TooLargeError(
            f"{job} needs about {needed / 2**30:,.1f} GB of memory, "
            f"and {limit / 2**30:,.1f} GB is available. {way_out}"
        )
