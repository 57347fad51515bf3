"""Checking, before a run starts, that it fits this machine's descriptors, memory and cores."""

import math
import os
import re
import resource
from contextlib import suppress
from pathlib import Path

import numpy as np

from fairmesh.errors import InputError
from fairmesh.planning import cgroups
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh_protocol.algorithms import Averaging
from fairmesh_protocol.program import Algorithm
from fairmesh_runtime.processes.spawner import descriptor_limit
from fairmesh_runtime.transport.endpoint import STRANGERS_MAX

SPARE_DESCRIPTORS = STRANGERS_MAX + 16  # The rest are for standard streams, Trio and listeners.
PROCESS_BYTES = 12 * 2**20  # What a forked agent does not share with the others.
LINK_END_BYTES = 40 * 2**10
# Each core may visit this many agents while it finds balls. The LPs then take it many minutes.
BALL_VISITS_MAX = 60_000_000
BALLS_SAMPLED = 16
AGENTS_PER_WORKER = 200  # Fewer are not worth another process, once there are two.


def descriptor_room() -> int:
    return descriptor_limit() - SPARE_DESCRIPTORS


def core_count() -> int:
    return math.ceil(min(len(os.sched_getaffinity(0)), cgroups.cpu_limit()))


def require_descriptors(connections: int, what: str, remedy: str, qualifier: str = "") -> None:
    if connections > descriptor_room():
        raise InputError(
            f"{what} need {qualifier}{connections + SPARE_DESCRIPTORS:,} file descriptors, and the "
            f"limit is {descriptor_limit():,} (ulimit -Hn). {remedy}"
        )


def require_processes(count: int, link_ends: int, what: str, remedy: str) -> None:
    require_descriptors(count, what, remedy)  # The launcher has a link to each.
    needed, memory = count * PROCESS_BYTES + link_ends * LINK_END_BYTES, _available_memory()
    if needed > memory:
        raise InputError(
            f"{what} need about {needed / 2**30:.1f} GiB of memory, "
            f"and this machine has {memory / 2**30:.1f} to spare. {remedy}"
        )
    ulimit, _ = resource.getrlimit(resource.RLIMIT_NPROC)
    for source, allowed in (("ulimit -u", ulimit), ("the cgroup's pids.max", cgroups.task_limit())):
        if allowed != resource.RLIM_INFINITY and 2 * count > allowed:  # Each has a solver thread.
            raise InputError(f"{what} would pass the limit of {allowed:,} ({source}). {remedy}")


def require_radius(graph: Hypergraph, algorithm: Algorithm, cores: int) -> None:
    """Judged from a few balls, since measuring them all could take as long as the run."""
    if not isinstance(algorithm, Averaging):
        return
    visits = 0.0
    for radius, size in enumerate(graph.sample_ball_sizes(BALLS_SAMPLED, algorithm.radius), 1):
        if (visits := visits + size * graph.size) > BALL_VISITS_MAX * cores:
            smaller = f"--radius {radius - 1} or less, or " if radius > 1 else ""
            raise InputError(
                f"at radius {radius}, each of {graph.size:,} agents would solve an LP of about "
                f"{size:,.0f} agents, which is too much for {cores:,} core{'s' * (cores > 1)}. "
                f"Use {smaller}--algorithm balance."
            )


def _available_memory() -> float:
    """What the kernel can spare, within any limit on our container."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), cgroups.memory_limit()]
    with suppress(OSError):
        spare = re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        limits += [int(kibibytes) * 1024 for kibibytes in spare]
    return min(limits)


def count_processes(graph: Hypergraph, mode: str, workers: int | None) -> int:
    """How many workers this machine would run. Raises if they do not fit."""
    remedy = "Use --mode workers."
    if mode == "tasks":
        # Both ends of every link are in one process. Counting them all can itself take long.
        require_descriptors(link_ends_at_least(graph), "tasks", remedy, "at least ")
        require_descriptors(int(graph.neighbour_counts().sum()), "tasks", remedy)
        return 1
    if mode == "processes":
        what = f"{graph.size:,} agent processes"
        require_processes(graph.size, link_ends_at_least(graph), what, remedy)
        require_processes(graph.size, int(graph.neighbour_counts().sum()), what, remedy)
        return graph.size
    useful = min(core_count(), graph.size // AGENTS_PER_WORKER, descriptor_room())
    count = min(workers or max(2, useful), graph.size)
    require_processes(count, 0, f"{count:,} workers", "Use fewer.")
    return count


def link_ends_at_least(graph: Hypergraph) -> int:
    """Each agent has at least the neighbours of its largest row."""
    largest = np.ones(graph.size, np.int64)
    for rows in (table.members for table in graph.tables):
        np.maximum.at(largest, rows.items, rows.sizes.repeat(rows.sizes))
    return int((largest - 1).sum())
