"""The layout: how each mode deals agents into blocks, blocks into workers, workers onto sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairmesh.algorithms import warn_unused
from fairmesh.errors import InputError, quote, require_count
from fairmesh.planning import limits
from fairmesh.planning.blocks import cut_blocks
from fairmesh.planning.cluster import Cluster
from fairmesh.planning.fault_plans import Plan
from fairmesh.planning.placement import partition, place
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance
from fairmesh.remote.hosts import Host
from fairmesh_protocol.arrays import Ints, pair_keys, positions_by_label
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_runtime.faults.kinds import Fault

MODES = ("tasks", "processes", "workers")

QUICK_MESSAGES = 20_000  # Tasks pass about this many in a few seconds.
LINK_SETUP_MESSAGES = 10  # What it costs each end to open and close a link, in messages.


@dataclass(frozen=True)
class Layout:
    mode: str
    reason: str | None  # Why this mode, unless the user chose it.
    blocks: list[Block]  # By id.
    workers: list[list[Block]]  # The blocks of each process.
    hosts: list[Host]  # By site.
    sites: Ints  # Each agent's site.
    faults: list[Fault]

    def site_of(self, block: Block) -> int:
        return int(self.sites[block.agents[0]])

    def usual_patience(self, serving: bool) -> float:
        """The default patience, in seconds. It grows with the load, which slows the machine."""
        link_ends = sum(len(block.peers) for block in self.blocks)
        slots = sum(len(block.resources.homes) + len(block.parties.homes) for block in self.blocks)
        per_slot = 5e-5 if serving else 5e-6  # A block that serves first takes in its rows by name.
        return 10 + 0.02 * len(self.workers) + 2e-3 * link_ends + per_slot * slots


def lay_out(
    instance: Instance,
    mode: str | None,
    workers: int | None,
    algorithm: Algorithm,
    plan: Plan,
    cluster: Cluster,
) -> Layout:
    graph = Hypergraph(instance, algorithm.oblivious)
    reason = None
    if mode is None:
        implied = workers is not None or cluster.hosts
        mode, reason = ("workers", None) if implied else _choose_mode(graph, algorithm)
    if mode not in MODES:
        raise InputError(f"there is no mode {quote(str(mode))}. Use {', '.join(MODES)}.")
    if mode != "workers" and not cluster.by_rank:
        warn_unused(f"{mode} mode", workers=workers)
        workers = None
    if workers is not None:
        require_count("the number of workers", workers, 1, 2**31)
    limits.require_radius(graph, algorithm, cluster.cores)
    if cluster.hosts:
        # A rank is started whether or not it has agents, so the spare ones must be the last.
        offered = cluster.hosts[: graph.size] if cluster.by_rank else _allot(cluster.hosts, workers)
        hosts, sites = place(instance, graph, offered)
    else:
        count = limits.count_processes(graph, mode, workers)
        hosts, sites = [Host("localhost", count)], np.zeros(graph.size, np.int64)

    if mode == "workers":
        processes = _assign_workers(graph, hosts, sites)
        # Faults hit whole blocks, so agents that different faults target get different blocks.
        keys = pair_keys(processes, plan.target_groups(graph.size))
        homes = np.unique(keys, return_inverse=True)[1]
    else:
        homes = np.arange(graph.size)
        processes = sites if mode == "tasks" else homes
    blocks = cut_blocks(instance, homes, algorithm)
    dealt = positions_by_label(processes[[block.agents[0] for block in blocks]]).values()
    by_worker = [[blocks[block] for block in some] for some in dealt]
    layout = Layout(mode, reason, blocks, by_worker, hosts, sites, plan.for_blocks(homes))
    if cluster.hosts:
        _require_descriptors_and_ports(layout)
    return layout


def _allot(hosts: Sequence[Host], workers: int | None) -> Sequence[Host]:
    """The hosts, each with its slots set to its part of `workers`, which may be 0."""
    if workers is None:
        return hosts
    slots = np.array([host.slots or 1 for host in hosts])
    unlimited = np.array([host.slots is None for host in hosts])
    if workers > slots.sum() and not unlimited.any():
        raise InputError(f"the hosts have {slots.sum():,} slots. Use no more workers than that.")
    if workers > slots.sum():
        slots[unlimited] = _apportion(workers - int(slots[~unlimited].sum()), slots[unlimited])
    counts = _apportion(workers, slots).tolist()
    return [replace(host, slots=count) for host, count in zip(hosts, counts, strict=True)]


def _apportion(total: int, weights: Ints) -> Ints:
    """Whole numbers in proportion to the weights, by the largest remainder method."""
    counts, remainders = np.divmod(total * weights, weights.sum())
    counts[(-remainders).argsort(kind="stable")[: total - counts.sum()]] += 1
    apportioned: Ints = counts
    return apportioned


def _assign_workers(graph: Hypergraph, hosts: Sequence[Host], sites: Ints) -> Ints:
    """Each agent's worker. A host has one for each slot."""
    workers, first = np.empty(graph.size, np.int64), 0
    for site, agents in positions_by_label(sites).items():
        count = min(hosts[site].slots or 1, len(agents))
        workers[agents] = first + partition(graph, [1] * count, among=agents)
        first += count
    return workers


def _require_descriptors_and_ports(layout: Layout) -> None:
    count, remedy = len(layout.workers), "Use --mode workers, or fewer workers."
    # Through ssh, the launcher holds three ends for each worker and has three pipes to each host.
    limits.require_descriptors(3 * count + 7 * len(layout.hosts), f"{count:,} processes", remedy)
    counts = np.bincount([layout.site_of(blocks[0]) for blocks in layout.workers])
    for host, needed in zip(layout.hosts, counts.tolist(), strict=True):
        if host.ports and len(host.ports) < needed:
            raise InputError(
                f"host {quote(host.name)} needs {needed:,} ports, one for each process, "
                f'and has {len(host.ports):,}. Widen its "ports".'
            )


def _choose_mode(graph: Hypergraph, algorithm: Algorithm) -> tuple[str, str]:
    link_ends = max(limits.link_ends_at_least(graph), graph.size)
    quick_link_ends = QUICK_MESSAGES / (rounds_in_run(algorithm) + LINK_SETUP_MESSAGES)
    if link_ends <= quick_link_ends:
        link_ends = int(graph.neighbour_counts().sum())
    if link_ends > quick_link_ends:
        return "workers", "a connection for each pair of neighbours would be slow"
    if link_ends > limits.descriptor_room():
        return "workers", "a connection for each pair would pass the descriptor limit"
    return "tasks", "the network is small enough for a connection per pair of neighbours"
