"""Running an algorithm on an instance, over a network or in this process."""

import time
from functools import partial

import numpy as np

from fairmesh.algorithms import (
    AlgorithmName,
    choose_algorithm,
    for_other_processes,
    ignore,
    require_suited,
)
from fairmesh.answers import Answer, collect, conclude
from fairmesh.deployment import Deployment, default_patience
from fairmesh.errors import InputError, RunError, printable
from fairmesh.exact import solve_exactly
from fairmesh.instance import Instance
from fairmesh.modes import lay_out
from fairmesh.options import parse_listen, require_seconds
from fairmesh.placement import cut_blocks
from fairmesh.progress import Progress, show_round, silent
from fairmesh.result import Result
from fairmesh.threads import aside, blocking
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.program import Algorithm, Work
from fairmesh_protocol.rounds import Outcome, Participant, rounds_in_run


async def run_async(
    instance: Instance,
    algorithm: AlgorithmName = None,
    *,
    radius: int | None = None,
    rounds: int | None = None,
    fill: bool = False,
    oblivious: bool = False,
    mode: str | None = None,
    workers: int | None = None,
    listen: str = "127.0.0.1",
    patience: float | None = None,
    exact: bool | None = None,
    progress: Progress = silent,
) -> Result:
    """Deploy agents that talk over TCP, and return their checked result.

    `run_async` is for Trio. `run` blocks, and works in plain code and under any event loop.
    If either is cancelled or interrupted, it ends every process before it returns.
    """
    _require_instance(instance)
    chosen = for_other_processes(choose_algorithm(algorithm, radius, rounds, fill, oblivious))
    require_suited(chosen, instance)
    address = parse_listen(listen)
    if patience is not None:
        require_seconds("the patience", patience)
    started = time.monotonic()
    progress("Placing agents", None)
    layout = await aside(partial(lay_out, instance, mode, workers, chosen))
    deployment = Deployment(layout, instance.agents, chosen, progress)
    outcomes = await deployment.run(address, float(patience or default_patience(layout)))
    answer = collect(instance, chosen, layout.blocks, outcomes)
    answer.facts.update(mode=layout.mode, mode_reason=layout.reason, processes=len(layout.workers))
    return await conclude(instance, answer, started, exact, progress)


run = blocking(run_async, "run")


async def _solve(
    instance: Instance,
    algorithm: AlgorithmName = None,
    *,
    radius: int | None = None,
    rounds: int | None = None,
    fill: bool = False,
    oblivious: bool = False,
    exact: bool | None = None,
    progress: Progress = silent,
) -> Result:
    """The answer of `run`, computed in this process with no network. It also offers "exact"."""
    _require_instance(instance)
    started = time.monotonic()
    if algorithm == "exact":
        ignore("exact", radius=radius, rounds=rounds, fill=fill, oblivious=oblivious)
        answer = await _solve_centrally(instance, progress)
    else:
        chosen = choose_algorithm(algorithm, radius, rounds, fill, oblivious)
        require_suited(chosen, instance)
        answer = await _solve_as_one_block(instance, chosen, progress)
    return await conclude(instance, answer, started, exact, progress)


solve = blocking(_solve, "solve")


def _require_instance(instance: object) -> None:
    if not isinstance(instance, Instance):
        raise InputError(
            f"expected an Instance, not a {type(instance).__name__}. "
            "Make one with Instance.load, Instance.from_dict or Instance.from_matrices."
        )


async def _solve_centrally(instance: Instance, progress: Progress) -> Answer:
    progress("Solving the central LP", None)
    solution = await aside(partial(solve_exactly, instance))
    if solution is None:
        raise RunError("HiGHS found no solution that it could prove optimal.")
    facts = {"algorithm": "exact", "rounds": 0, "messages": 0, "bytes": 0}
    return Answer(solution.x, solution.duals, facts, solution.omega)


async def _solve_as_one_block(
    instance: Instance, algorithm: Algorithm, progress: Progress
) -> Answer:
    blocks = cut_blocks(instance, np.zeros(len(instance.agents), np.int64), algorithm)
    participant, total = Participant(blocks[0], algorithm), rounds_in_run(algorithm)
    try:
        while not isinstance(step := await aside(participant.advance), Outcome):
            work = step if isinstance(step, Work) else None
            show_round(progress, participant.round, total, work.fraction_done if work else 1)
            if work:
                await aside(work.task)
    except LocalError as error:
        raise RunError(f"{printable(str(error))}.") from error.__cause__
    return collect(instance, algorithm, blocks, [step])
