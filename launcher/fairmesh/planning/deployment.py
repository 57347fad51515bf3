"""All that is settled before a deployment starts, from the options that `run` and `serve` share."""

from collections.abc import Sequence
from dataclasses import dataclass

from fairmesh.algorithms import for_other_processes, require_suited
from fairmesh.planning.cluster import Cluster, choose_cluster
from fairmesh.planning.fault_plans import Plan, PlanSource, read_plan
from fairmesh.planning.layout import Layout, lay_out
from fairmesh.problem.instance import Instance, require_instance
from fairmesh.reading.documents import require_positive
from fairmesh.remote.hosts import HostSource
from fairmesh.running.sites import Sites
from fairmesh.system import require_linux
from fairmesh_protocol.program import Algorithm


@dataclass(frozen=True)
class Options:
    mode: str | None
    workers: int | None
    faults: PlanSource | None
    hosts: HostSource | None
    launch_with: str | Sequence[str] | None
    listen: str
    wait: float | None
    patience: float | None


@dataclass(frozen=True)
class Deployment:
    algorithm: Algorithm
    plan: Plan
    cluster: Cluster
    layout: Layout
    sites: Sites


def prepare(
    instance: Instance, algorithm: Algorithm, setting: Options, serving: bool = False
) -> Deployment:
    require_linux()
    require_instance(instance)
    require_suited(algorithm := for_other_processes(algorithm), instance)
    cluster = choose_cluster(
        setting.listen, setting.hosts, setting.launch_with, setting.workers, setting.wait
    )
    if setting.patience is not None:
        require_positive("the patience", setting.patience)
    plan = read_plan(setting.faults, instance, serving)
    layout = lay_out(instance, setting.mode, setting.workers, algorithm, plan, cluster)
    sites = Sites(layout.hosts, cluster, float(setting.patience or layout.usual_patience))
    return Deployment(algorithm, plan, cluster, layout, sites)
