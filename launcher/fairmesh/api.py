"""Running an algorithm on an instance, over a network or in this process."""

import time
import warnings
from collections.abc import Sequence
from functools import partial

import trio

from fairmesh.algorithms import (
    CENTRAL,
    AlgorithmName,
    choose_algorithm,
    require_suited,
    warn_unused,
)
from fairmesh.checking.certificates import prove
from fairmesh.checking.checker import Ideal
from fairmesh.checking.exact import solve_exactly
from fairmesh.checking.fairness import UNLIMITED, find_leximin
from fairmesh.errors import RunError
from fairmesh.files import PathLike
from fairmesh.planning.deployment import plan_deployment
from fairmesh.planning.fault_plans import PlanSource
from fairmesh.planning.limits import require_radius
from fairmesh.planning.placement import describe_placement
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance, require_instance
from fairmesh.progress import Progress, silent
from fairmesh.remote.hosts import HostSource
from fairmesh.result import Result
from fairmesh.running.pool import ProcessPool
from fairmesh.running.results import Answer, collect, conclude
from fairmesh.running.run import RunSupervisor
from fairmesh.running.solve import solve_as_one_block
from fairmesh.running.tracing import open_trace, require_traceable
from fairmesh.threads import blocking, on_thread
from fairmesh_protocol.algorithms import Averaging


async def run_async(
    instance: Instance,
    algorithm: AlgorithmName = None,
    *,
    radius: int | None = None,
    rounds: int | None = None,
    fill: bool = False,
    oblivious: bool = False,
    gap: float | None = None,
    mode: str | None = None,
    workers: int | None = None,
    faults: PlanSource | None = None,
    hosts: HostSource | None = None,
    launch_with: str | Sequence[str] | None = None,
    listen: str = "127.0.0.1",
    wait: float | None = None,
    patience: float | None = None,
    exact: bool | None = None,
    trace: PathLike | None = None,
    progress: Progress = silent,
) -> Result:
    """Deploy agents that talk over TCP, and return their checked result.

    `run_async` is for Trio. `run` blocks, and works in plain code and under any event loop.
    If either is cancelled or interrupted, it ends every process before it returns.
    """
    chosen = choose_algorithm(algorithm, radius, rounds, fill, oblivious, gap)
    options = (mode, workers, faults, patience, hosts, launch_with, listen, wait)
    require_traceable(trace, algorithm, faults, hosts)
    started = time.monotonic()
    progress("Placing agents", None)
    deployment = await on_thread(partial(plan_deployment, instance, chosen, *options))
    layout, pool = deployment.layout, await on_thread(partial(ProcessPool, deployment))
    if pool.sites.remote:
        progress("Reaching the hosts", None)
    with open_trace(trace, partial(warnings.warn, stacklevel=1)) as writer:
        await (supervisor := RunSupervisor(deployment, pool, progress, trace=writer)).run()
    seconds = _since(started)
    answer = await on_thread(
        partial(collect, instance, supervisor.record(), _cancellable(progress))
    )
    answer.facts.update(mode=layout.mode, mode_reason=layout.reason, processes=len(layout.workers))
    if pool.sites.remote:
        names = [pool.sites.label(site) for site in range(len(layout.hosts))]
        answer.facts["placement"] = describe_placement(instance, names, layout.sites)
    return await _checked(instance, answer, seconds, exact, progress)


run = blocking(run_async, "run")


async def _solve(
    instance: Instance,
    algorithm: AlgorithmName = None,
    *,
    radius: int | None = None,
    rounds: int | None = None,
    fill: bool = False,
    oblivious: bool = False,
    gap: float | None = None,
    exact: bool | None = None,
    progress: Progress = silent,
) -> Result:
    """The answer of `run`, computed in this process with no network.

    It also offers the central algorithms "exact" and "leximin".
    """
    require_instance(instance)
    started = time.monotonic()
    if isinstance(algorithm, str) and algorithm in CENTRAL:
        warn_unused(
            algorithm, radius=radius, rounds=rounds, fill=fill, oblivious=oblivious, gap=gap
        )
        answer = await on_thread(
            partial(_solve_centrally, instance, algorithm, _cancellable(progress))
        )
    else:
        chosen = choose_algorithm(algorithm, radius, rounds, fill, oblivious, gap)
        require_suited(chosen, instance)
        if isinstance(chosen, Averaging):
            require_radius(Hypergraph(instance, chosen.oblivious), chosen, 1)
        record = await on_thread(
            partial(solve_as_one_block, instance, chosen, _cancellable(progress))
        )
        answer = collect(instance, record, progress)
    return await _checked(instance, answer, _since(started), exact, progress)


solve = blocking(_solve, "solve")


def _solve_centrally(instance: Instance, algorithm: str, progress: Progress) -> Answer:
    progress("Solving the central LP", None)
    leximin = find_leximin(instance, UNLIMITED, progress) if algorithm == "leximin" else None
    solution = solve_exactly(instance) if algorithm == "exact" else leximin
    if solution is None:
        raise RunError("HiGHS found no solution that it could prove optimal.")
    facts = {"status": "ok", "algorithm": algorithm, "rounds": 0, "messages": 0, "bytes": 0}
    ideal = Ideal(instance.program.omega(solution.x), leximin)
    return Answer(solution.x, prove(instance, solution.duals, solution.x), facts, ideal)


async def _checked(
    instance: Instance, answer: Answer, seconds: float, exact: bool | None, progress: Progress
) -> Result:
    progress("Checking", None)
    answer.facts["seconds"] = seconds
    return await on_thread(partial(conclude, instance, answer, exact, _cancellable(progress)))


def _since(started: float) -> float:
    return round(time.monotonic() - started, 3)


def _cancellable(progress: Progress) -> Progress:
    """For work on a thread, which then stops at its next report if the caller has given up."""

    def report(stage: str, fraction_done: float | None) -> None:
        trio.from_thread.check_cancelled()
        progress(stage, fraction_done)

    return report
