"""All that is decided before any process starts, from the options of `run` and `serve`."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from fairmesh.algorithms import for_other_processes, require_suited
from fairmesh.errors import require_linux
from fairmesh.planning.cluster import Cluster, choose_cluster
from fairmesh.planning.fault_plans import Plan, PlanSource, read_plan
from fairmesh.planning.layout import Layout, lay_out
from fairmesh.problem.instance import Instance, require_instance
from fairmesh.reading.documents import require_positive
from fairmesh.remote.hosts import HostSource
from fairmesh_protocol.algorithms import Balance
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Algorithm


@dataclass(frozen=True)
class Deployment:
    instance: Instance
    algorithm: Algorithm
    plan: Plan
    cluster: Cluster
    layout: Layout
    patience: float


def plan_deployment(
    instance: Instance,
    algorithm: Algorithm,
    mode: str | None = None,
    workers: int | None = None,
    faults: PlanSource | None = None,
    patience: float | None = None,
    hosts: HostSource | None = None,
    launch_with: str | Sequence[str] | None = None,
    listen: str = "127.0.0.1",
    wait: float | None = None,
    serving: bool = False,
) -> Deployment:
    require_linux()
    require_instance(instance)
    require_suited(algorithm := for_other_processes(algorithm), instance)
    cluster = choose_cluster(listen, hosts, launch_with, workers, wait)
    if patience is not None:
        require_positive("the patience", patience)
    plan = read_plan(faults, instance, serving)
    layout = lay_out(instance, mode, workers, algorithm, plan, cluster)
    if isinstance(algorithm, Balance) and algorithm.gap is not None:
        algorithm = replace(algorithm, height=_height(layout.blocks))
    patience = float(patience or layout.usual_patience(serving))
    return Deployment(instance, algorithm, plan, cluster, layout, patience)


def _height(blocks: Sequence[Block]) -> int:
    """The most hops from any block to the lowest one that it can reach."""
    seen, height = set[int](), 1  # A service may gain a second block.
    for block in blocks:
        frontier, hops = {block.id} - seen, -1
        while frontier:
            seen |= frontier
            frontier = {peer for each in frontier for peer in blocks[each].peers} - seen
            hops += 1
        height = max(height, hops)
    return height
