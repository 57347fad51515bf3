"""Playing one schedule, in the simulator or over TCP, and holding the run to its promises."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import trio

from fairmesh.algorithms import for_other_processes
from fairmesh.chaos.schedules import BRIEF, LASTING, Schedule
from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError, printable, quote
from fairmesh.planning.cluster import Cluster
from fairmesh.planning.fault_plans import read_plan
from fairmesh.planning.layout import Layout, lay_out
from fairmesh.problem.instance import Instance
from fairmesh.progress import silent
from fairmesh.running.record import Record
from fairmesh.running.results import collect, conclude
from fairmesh.running.run import Run
from fairmesh.running.sites import Sites
from fairmesh.running.solve import solve_as_one_block
from fairmesh.threads import run_to_completion
from fairmesh_protocol.errors import first_error
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_runtime.faults.injector import Rig
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.faults.simulator import LONG_SOLVE, Hung, simulate
from fairmesh_runtime.processes.control import Change
from fairmesh_runtime.processes.spawner_client import SpawnerClient


@dataclass(frozen=True)
class Trial:
    problem: str | None
    degraded: bool
    value_changes: int
    struck: set[Kind]
    record: Record | None = None  # Of a run.


def explain(errors: BaseException) -> str:
    error = first_error(errors)
    expected = isinstance(error, RunError | Hung)
    return str(error) if expected else printable(f"{type(error).__name__}: {error}")


def play(schedule: Schedule, real: bool) -> Trial:
    instance, algorithm = schedule.instance, schedule.algorithm
    algorithm = for_other_processes(algorithm) if real else algorithm
    plan = read_plan(list(schedule.faults.values()), instance)
    layout = lay_out(instance, schedule.mode, schedule.workers, algorithm, plan, Cluster())
    record = Record(algorithm, layout.blocks, plan)
    problem = None
    try:
        if real:
            run_to_completion(partial(_deploy, schedule, layout, record))
        else:
            _simulate(schedule, layout, record)
        _require_always_feasible(instance, record)
        answer = collect(instance, record, silent)
        conclude(instance, answer, exact=False)
        if not record.degraded:
            expected = solve_as_one_block(instance, algorithm, silent).outcomes[0].values
            if not np.allclose(answer.x, expected, rtol=TOLERANCE, atol=0):
                raise RunError("every fault healed, yet the result is not the fault-free one")
        if not real:  # A real machine can stall any link.
            _require_contained(schedule, layout, record)
    except* Exception as errors:
        problem = explain(errors)
    struck = {plan.faults[effect.fault].kind for effect in record.effects}
    return Trial(problem, record.degraded, len(record.changes), struck, record)


def reduce(schedule: Schedule, play: Callable[[Schedule], Trial]) -> Schedule:
    """Leave out each fault that the schedule fails without."""
    for number in list(schedule.faults):
        fewer = replace(schedule, faults={n: f for n, f in schedule.faults.items() if n != number})
        if play(fewer).problem:
            schedule = fewer
    return schedule


def _time_limit(schedule: Schedule) -> float:
    """Each fault may cost its duration and a wait, and each round some long solves."""
    per_fault, per_round = 4 * (LASTING + 2), 2 * LONG_SOLVE
    patiences = per_fault * len(schedule.faults) + per_round * rounds_in_run(schedule.algorithm)
    return schedule.patience * patiences


def _simulate(schedule: Schedule, layout: Layout, record: Record) -> None:
    rig = Rig(
        layout.faults,
        on_effect=record.effects.append,
        on_values=lambda *change: record.changes.append(Change(trio.current_time(), *change)),
    )
    limit = _time_limit(schedule)
    outcomes = simulate(
        layout.blocks, record.algorithm, rig, schedule.patience, schedule.seed, limit
    )
    record.outcomes.update({outcome.block: outcome for outcome in outcomes})


async def _deploy(schedule: Schedule, layout: Layout, record: Record) -> None:
    sites = Sites(layout.hosts, Cluster(), schedule.patience)
    deployment = Run(layout, sites, record, schedule.instance.agents, silent, traced=True)
    with trio.move_on_after(_time_limit(schedule)) as deadline:
        await deployment.run()
    if deadline.cancelled_caught:
        raise Hung(f"the run had not ended after {_time_limit(schedule):g} seconds")
    (spawner,) = sites.spawners
    assert isinstance(spawner, SpawnerClient)
    try:
        os.killpg(spawner.pid, 0)
    except ProcessLookupError:
        return
    raise RunError("a process outlived the run")


def _require_always_feasible(instance: Instance, record: Record) -> None:
    """Replay every change of value. An agent that died goes on using its last one."""
    x = np.zeros(len(instance.agents))
    for block in record.blocks:
        x[block.agents] = block.safe_values
    for change in sorted(record.changes, key=lambda change: change.time):
        x[record.blocks[change.block].agents] = change.values
        loads = instance.resources.times(x)
        if not loads.max() <= 1 + TOLERANCE:
            name = quote(instance.resources.names[loads.argmax()])
            raise RunError(f"resource {name} was overloaded: {loads.max():.9g}")


def _require_contained(schedule: Schedule, layout: Layout, record: Record) -> None:
    """Only a lasting fault may cost a link, and only a link of a block that it is aimed at."""
    at_risk: set[int] = set()
    for fault in layout.faults:
        brief = (
            fault.kind in (Kind.PAUSE, Kind.PARTITION)
            and fault.duration <= BRIEF * schedule.patience
        )
        if not (brief or fault.kind in (Kind.RESET, Kind.DELAY)):
            at_risk |= fault.blocks
    for block, outcome in record.outcomes.items():
        for loss in outcome.losses:
            if at_risk.isdisjoint((block, loss.peer)):
                raise RunError(f"a link that no lasting fault touched was lost: {loss.reason}")
