"""Playing one schedule, in the simulator or over TCP, and holding the run to its promises."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import trio

from fairmesh.chaos.history import History
from fairmesh.chaos.schedules import BRIEF, LASTING, Schedule
from fairmesh.chaos.simulated_workers import SimulatedPool
from fairmesh.checking.checker import TOLERANCE
from fairmesh.checking.trace import Value
from fairmesh.errors import RunError, printable
from fairmesh.planning.deployment import Deployment, plan_deployment
from fairmesh.planning.layout import Layout
from fairmesh.problem.instance import Instance
from fairmesh.progress import silent
from fairmesh.running.pool import ProcessPool
from fairmesh.running.record import Record
from fairmesh.running.results import collect, conclude
from fairmesh.running.run import RunSupervisor
from fairmesh.running.solve import solve_as_one_block
from fairmesh.threads import run_to_completion
from fairmesh_protocol.errors import first_error
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.faults.simulator import LONG_SOLVE, Hung, Simulation
from fairmesh_runtime.processes.spawner_client import SpawnerClient


@dataclass(frozen=True)
class Trial:
    problem: str | None
    degraded: bool
    value_changes: int
    struck: Collection[str]  # The kinds of fault that took effect.
    record: Record | None = None  # Of a run.


def explain(errors: BaseException) -> str:
    error = first_error(errors)
    expected = isinstance(error, RunError | Hung)
    return str(error) if expected else printable(f"{type(error).__name__}: {error}")


def plan(schedule: Schedule, serving: bool = False) -> Deployment:
    options = (schedule.mode, schedule.workers, list(schedule.faults.values()), schedule.patience)
    return plan_deployment(schedule.instance, schedule.algorithm, *options, serving=serving)


def play(schedule: Schedule, real: bool) -> Trial:
    deployment, simulation = plan(schedule), Simulation(schedule.seed, schedule.patience)
    instance, algorithm = deployment.instance, deployment.algorithm
    pool = ProcessPool(deployment) if real else SimulatedPool(deployment, simulation)
    supervisor, problem = RunSupervisor(deployment, pool, silent, traced=True), None
    try:
        if isinstance(pool, ProcessPool):
            run_to_completion(partial(_run_for_real, supervisor, pool, _time_limit(schedule)))
        else:
            simulation.run(supervisor.run, _time_limit(schedule))
        record = supervisor.record()
        _require_always_feasible(instance, record)
        answer = collect(instance, record, silent)
        conclude(instance, answer, exact=False)
        if not record.degraded:
            expected = solve_as_one_block(instance, algorithm, silent).outcomes[0].values
            if not np.allclose(answer.x, expected, rtol=TOLERANCE, atol=0):
                raise RunError("every fault healed, yet the result is not the fault-free one")
        if not real:  # A real machine can stall any link.
            _require_contained(schedule, deployment.layout, record)
    except* Exception as errors:
        problem = explain(errors)
    record = supervisor.record()
    struck = {deployment.plan.faults[effect.fault].kind for effect in record.effects}
    return Trial(problem, record.degraded, len(record.changes), struck, record)


def reduce(schedule: Schedule, play: Callable[[Schedule], Trial]) -> Schedule:
    """Leave out each fault and hazard that the schedule fails without."""
    for number in schedule.numbers:
        fewer = schedule.only({*schedule.numbers} - {number})
        if play(fewer).problem:
            schedule = fewer
    return schedule


def _time_limit(schedule: Schedule) -> float:
    """Each fault may cost its duration and a wait, and each round some long solves."""
    per_fault, per_round = 4 * (LASTING + 2), 2 * LONG_SOLVE
    patiences = per_fault * len(schedule.faults) + per_round * rounds_in_run(schedule.algorithm)
    return schedule.patience * patiences


async def _run_for_real(supervisor: RunSupervisor, pool: ProcessPool, seconds: float) -> None:
    with trio.move_on_after(seconds) as deadline:
        await supervisor.run()
    if deadline.cancelled_caught:
        raise Hung(f"the run had not ended after {seconds:g} seconds")
    (spawner,) = pool.sites.spawners
    assert isinstance(spawner, SpawnerClient)
    try:
        os.killpg(spawner.pid, 0)
    except ProcessLookupError:
        return
    raise RunError("a process outlived the run")


def _require_always_feasible(instance: Instance, record: Record) -> None:
    """An agent that died goes on using its last value. A block's values change all at once."""
    history = History(instance)
    given = history.checker.values[None]
    changes = [(block, block.safe_values) for block in record.blocks]
    in_order = sorted(record.changes, key=lambda change: change.time)
    changes += [(record.blocks[change.block], change.values) for change in in_order]
    for block, values in changes:
        new = dict(zip((instance.agents[v] for v in block.agents), values.tolist(), strict=True))
        for agent in sorted(new, key=lambda agent: new[agent] > given.get(agent, 0)):
            history.note(Value(agent, new[agent], time=0))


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
