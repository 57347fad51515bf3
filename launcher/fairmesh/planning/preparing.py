"""All that is settled before a deployment starts, from the options that `run` and `serve` share."""

from collections.abc import Sequence
from dataclasses import dataclass

from fairmesh.algorithms import for_other_processes, require_suited
from fairmesh.planning.hosts import HostSource
from fairmesh.planning.modes import Layout, lay_out
from fairmesh.planning.plans import Plan, PlanSource, read_plan
from fairmesh.planning.reach import Reach, choose_reach
from fairmesh.problem.instance import Instance, require_instance
from fairmesh.reading.documents import require_positive
from fairmesh.running.sites import Sites
from fairmesh.system import require_linux
from fairmesh_protocol.program import Algorithm


@dataclass(frozen=True)
class Setting:
    mode: str | None
    workers: int | None
    faults: PlanSource | None
    hosts: HostSource | None
    launch_with: str | Sequence[str] | None
    listen: str
    wait: float | None
    patience: float | None


@dataclass(frozen=True)
class Preparation:
    algorithm: Algorithm
    plan: Plan
    reach: Reach
    layout: Layout
    sites: Sites


def prepare(
    instance: Instance, algorithm: Algorithm, setting: Setting, serving: bool = False
) -> Preparation:
    require_linux()
    require_instance(instance)
    require_suited(algorithm := for_other_processes(algorithm), instance)
    reach = choose_reach(
        setting.listen, setting.hosts, setting.launch_with, setting.workers, setting.wait
    )
    if setting.patience is not None:
        require_positive("the patience", setting.patience)
    plan = read_plan(setting.faults, instance, serving)
    layout = lay_out(instance, setting.mode, setting.workers, algorithm, plan, reach)
    sites = Sites(layout.hosts, reach, float(setting.patience or layout.usual_patience))
    return Preparation(algorithm, plan, reach, layout, sites)
