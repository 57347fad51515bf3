"""The limits that control groups, of version 1 or 2, put on this process."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

PROCESS = Path("/proc/self")
USUAL_MOUNT = "/sys/fs/cgroup"

_LIMIT = re.compile(r"^(?:hierarchical_memory_limit )?(\d+)$", re.MULTILINE)
_MOUNT = re.compile(r"^(?:\S+ ){3}(\S+) (\S+) .* - cgroup(2?) \S+ (\S+)", re.MULTILINE)


def memory_limit() -> float:
    """In bytes. Version 1 also tells the limit of the groups above a container's own."""
    return _least("memory", "memory.max", "memory.limit_in_bytes", "memory.stat")


def task_limit() -> float:
    """Processes and threads together."""
    return _least("pids", "pids.max")


def cpu_limit() -> float:
    """In cores, which need not be a whole number."""
    cores = math.inf
    for group in _groups("cpu"):
        # One file of version 2, or two of version 1. No quota is "max" or -1.
        text = _read(group / "cpu.max") or " ".join(
            _read(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")
        )
        if found := re.match(r"(\d+)\s+(\d+)", text):
            cores = min(cores, int(found[1]) / int(found[2]))
    return cores


def _least(controller: str, *files: str) -> float:
    texts = (_read(group / file) for group in _groups(controller) for file in files)
    return min((int(n) for text in texts for n in _LIMIT.findall(text)), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folder of our own group and of each above it, since the limits of all apply."""
    paths = {
        name: path
        for names, path in re.findall(r"(?m)^\d+:([^:]*):(.*)", _read(PROCESS / "cgroup"))
        for name in names.split(",")
    }
    mounts = _MOUNT.findall(_read(PROCESS / "mountinfo"))
    for root, mount, unified, options in [("/", USUAL_MOUNT, "2", ""), *mounts]:
        if unified or controller in options.split(","):
            # A container may be shown only the part of the hierarchy that is below `root`.
            own = Path(os.path.relpath(paths.get("" if unified else controller, root), root))
            yield from (mount / group for group in (own, *own.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
