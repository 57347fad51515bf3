"""The three modes, and whether a run in one of them fits this machine."""

import os
import resource
from dataclasses import dataclass

import numpy as np

from fairmesh.algorithms import ignore
from fairmesh.errors import InputError, quote, require_count
from fairmesh.hypergraph import Hypergraph
from fairmesh.instance import Instance
from fairmesh.placement import cut_blocks, partition
from fairmesh.plans import Plan
from fairmesh_protocol.arrays import pair_keys, positions_by_label
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_runtime.faults import Fault
from fairmesh_runtime.spawner import descriptor_limit
from fairmesh_runtime.switchboard import STRANGERS_MAX

MODES = ("tasks", "processes", "workers")

SPARE_DESCRIPTORS = STRANGERS_MAX + 16  # The rest are for standard streams, Trio and listeners.
PROCESS_BYTES = 12 * 2**20  # What a forked agent does not share with the others.
QUICK_MESSAGES = 20_000  # Tasks pass about this many in a few seconds.
LINK_SETUP_MESSAGES = 10  # What it costs each end to open and close a link, in messages.
AGENTS_PER_WORKER = 200  # Fewer are not worth another process, once there are two.


@dataclass(frozen=True)
class Layout:
    mode: str
    reason: str | None  # Why this mode, unless the user chose it.
    workers: list[list[Block]]  # The blocks of each process.
    faults: list[Fault]

    @property
    def blocks(self) -> list[Block]:
        """By id."""
        return [block for blocks in self.workers for block in blocks]


def lay_out(
    instance: Instance, mode: str | None, workers: int | None, algorithm: Algorithm, plan: Plan
) -> Layout:
    graph = Hypergraph(instance, algorithm.oblivious)
    reason = None
    if mode is None:
        mode, reason = ("workers", None) if workers is not None else _choose(graph, algorithm)
    if mode not in MODES:
        raise InputError(f"there is no mode {quote(str(mode))}. Use {', '.join(MODES)}.")
    if mode == "workers":
        count = _default_workers(graph.size) if workers is None else workers
        require_count("the number of workers", count, 1, 2**31)
        count = min(count, graph.size)
        _require_processes(count, f"{count:,} workers", "Use fewer.")
        # Faults strike whole blocks, so a worker has a block for each fate among its agents.
        keys = pair_keys(partition(graph, count), plan.fates(graph.size))
        block_keys, homes = np.unique(keys, return_inverse=True)
        blocks = cut_blocks(instance, homes, algorithm)
        dealt = positions_by_label(block_keys >> 32).values()
        return Layout(
            mode, reason, [[blocks[b] for b in some] for some in dealt], plan.aimed(homes)
        )

    ignore(f"{mode} mode", workers=workers)
    remedy = "Use --mode workers."
    if mode == "processes":
        _require_processes(graph.size, f"{graph.size:,} agent processes", remedy)
    else:
        # Both ends of every link are in one process. Counting them all can itself take long.
        _require_descriptors(_link_ends_at_least(graph), "tasks", remedy, "at least ")
        _require_descriptors(int(graph.neighbour_counts().sum()), "tasks", remedy)
    homes = np.arange(graph.size)
    blocks = cut_blocks(instance, homes, algorithm)
    processes = [blocks] if mode == "tasks" else [[block] for block in blocks]
    return Layout(mode, reason, processes, plan.aimed(homes))


def _choose(graph: Hypergraph, algorithm: Algorithm) -> tuple[str, str]:
    link_ends = max(_link_ends_at_least(graph), graph.size)
    quick_link_ends = QUICK_MESSAGES / (rounds_in_run(algorithm) + LINK_SETUP_MESSAGES)
    if link_ends <= quick_link_ends:
        link_ends = int(graph.neighbour_counts().sum())
    if link_ends > quick_link_ends:
        return "workers", "a connection for each pair of neighbours would be slow"
    if link_ends + SPARE_DESCRIPTORS > descriptor_limit():
        return "workers", "a connection for each pair would pass the descriptor limit"
    return "tasks", "the network is small enough for a connection per pair of neighbours"


def _link_ends_at_least(graph: Hypergraph) -> int:
    """Each agent has at least the neighbours of its largest row."""
    sizes = np.diff(graph.edges.indptr)
    largest = np.zeros(graph.size, np.int64)
    np.maximum.at(largest, graph.edges.indices, sizes.repeat(sizes))
    return int((largest - 1).sum())


def _default_workers(agents: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    room = descriptor_limit() - SPARE_DESCRIPTORS
    return max(2, min(cores or 2, agents // AGENTS_PER_WORKER, room))


def _require_descriptors(connections: int, what: str, remedy: str, hedge: str = "") -> None:
    needed, limit = connections + SPARE_DESCRIPTORS, descriptor_limit()
    if needed > limit:
        raise InputError(
            f"{what} need {hedge}{needed:,} file descriptors, and the limit is {limit:,} "
            f"(ulimit -Hn). {remedy}"
        )


def _require_processes(count: int, what: str, remedy: str) -> None:
    _require_descriptors(count, what, remedy)  # The launcher has a link to each.
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if count * PROCESS_BYTES > memory:
        raise InputError(
            f"{what} need about {count * PROCESS_BYTES / 2**30:.0f} GiB of memory, "
            f"and this machine has {memory / 2**30:.0f}. {remedy}"
        )
    allowed, _ = resource.getrlimit(resource.RLIMIT_NPROC)
    if allowed != resource.RLIM_INFINITY and 2 * count > allowed:  # Each has a solver thread.
        raise InputError(f"{what} would pass the limit of {allowed:,} (ulimit -u). {remedy}")
