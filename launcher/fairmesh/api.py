"""Running an algorithm on an instance, over a network or in this process, and checking it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import msgspec
import numpy as np

from fairmesh.checker import certified_bound, find_optimum, judge
from fairmesh.deployment import Deployment, default_patience
from fairmesh.errors import InputError, RunError
from fairmesh.exact import solve_exactly
from fairmesh.instance import Instance
from fairmesh.modes import lay_out
from fairmesh.options import choose_algorithm, parse_listen, require_no_radius, require_seconds
from fairmesh.placement import cut_blocks
from fairmesh.progress import Progress, silent
from fairmesh.result import Certificate, Result
from fairmesh.table import Table
from fairmesh.threads import aside, run_to_completion
from fairmesh_protocol.algorithms import AnyAlgorithm
from fairmesh_protocol.arrays import Floats, Ints
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.program import Duals, Work
from fairmesh_protocol.rounds import Outcome, Participant, rounds_in_run


def run(
    instance: Instance,
    algorithm: str = "averaging",
    *,
    radius: int | None = None,
    mode: str | None = None,
    workers: int | None = None,
    listen: str = "127.0.0.1",
    patience: float | None = None,
    exact: bool | None = None,
    progress: Progress = silent,
) -> Result:
    """Deploy agents that talk over TCP, and return their checked result.

    It blocks, and can be called from anywhere: plain code, a notebook or a running event loop.
    """
    options = dict(locals())
    return run_to_completion(partial(run_async, **options))


async def run_async(
    instance: Instance,
    algorithm: str = "averaging",
    *,
    radius: int | None = None,
    mode: str | None = None,
    workers: int | None = None,
    listen: str = "127.0.0.1",
    patience: float | None = None,
    exact: bool | None = None,
    progress: Progress = silent,
) -> Result:
    """`run` for Trio. Cancelling it ends every process and closes every port before it returns."""
    _require_instance(instance)
    chosen, address = choose_algorithm(algorithm, radius), parse_listen(listen)
    if patience is not None:
        require_seconds("the patience", patience)
    started = time.monotonic()
    progress("Placing agents", None)
    layout = await aside(partial(lay_out, instance, mode, workers, rounds_in_run(chosen)))
    deployment = Deployment(layout, instance.agents, chosen, progress)
    outcomes = await deployment.run(address, float(patience or default_patience(layout)))
    answer = _collect(instance, chosen, layout.blocks, outcomes)
    answer.facts.update(mode=layout.mode, mode_reason=layout.reason, processes=len(layout.workers))
    return await _checked(instance, answer, started, exact, progress)


def solve(
    instance: Instance,
    algorithm: str = "averaging",
    *,
    radius: int | None = None,
    exact: bool | None = None,
    progress: Progress = silent,
) -> Result:
    """The answer of `run`, computed in this process with no network. It also offers "exact"."""
    _require_instance(instance)

    async def job() -> Result:
        started = time.monotonic()
        if algorithm == "exact":
            require_no_radius(algorithm, radius)
            answer = await _solve_centrally(instance, progress)
        else:
            answer = await _solve_as_one_block(
                instance, choose_algorithm(algorithm, radius), progress
            )
        return await _checked(instance, answer, started, exact, progress)

    return run_to_completion(job)


@dataclass
class _Answer:
    x: Floats
    duals: Duals | None
    facts: dict[str, Any] = field(default_factory=dict)  # Fields of the result.


def _require_instance(instance: object) -> None:
    if not isinstance(instance, Instance):
        raise InputError(
            f"expected an Instance, not a {type(instance).__name__}. "
            "Make one with Instance.load, Instance.from_dict or Instance.from_matrices."
        )


async def _solve_centrally(instance: Instance, progress: Progress) -> _Answer:
    progress("Solving the central LP", None)
    solution = await aside(partial(solve_exactly, instance))
    if solution is None:
        raise RunError("HiGHS found no solution that it could prove optimal.")
    facts = {
        "algorithm": "exact",
        "optimum": solution.omega,
        "rounds": 0,
        "messages": 0,
        "bytes": 0,
    }
    return _Answer(solution.x, solution.duals, facts)


async def _solve_as_one_block(
    instance: Instance, algorithm: AnyAlgorithm, progress: Progress
) -> _Answer:
    blocks = cut_blocks(instance, np.zeros(len(instance.agents), np.int64))
    participant, total = Participant(blocks[0], algorithm), rounds_in_run(algorithm)
    try:
        while not isinstance(step := await aside(participant.advance), Outcome):
            if isinstance(step, Work):
                progress("Solving local LPs", step.fraction_done)
                await aside(step.task)
            else:
                progress(f"Round {participant.round} of {total}", participant.round / total)
    except LocalError as error:
        raise RunError(f"round {participant.round} failed: {error}.") from None
    return _collect(instance, algorithm, blocks, [step])


def _collect(
    instance: Instance,
    algorithm: AnyAlgorithm,
    blocks: Sequence[Block],
    outcomes: Sequence[Outcome],
) -> _Answer:
    x = np.zeros(len(instance.agents))
    for block, outcome in zip(blocks, outcomes, strict=True):
        x[block.agents] = outcome.values
    facts = msgspec.to_builtins(algorithm)
    facts.update(
        algorithm=facts.pop("name"),
        rounds=rounds_in_run(algorithm),
        messages=sum(outcome.messages_sent for outcome in outcomes),
        bytes=sum(outcome.bytes_sent for outcome in outcomes),
    )
    duals = algorithm.certify([outcome.duals for outcome in outcomes if outcome.duals])
    return _Answer(x, duals, facts)


async def _checked(
    instance: Instance, answer: _Answer, started: float, exact: bool | None, progress: Progress
) -> Result:
    seconds = time.monotonic() - started
    progress("Checking", None)
    optimum = answer.facts.pop("optimum", None) or await aside(
        partial(find_optimum, instance, exact)
    )
    certificate = _certificate(instance, answer.duals) if answer.duals else None
    result = Result(
        status="ok",
        x=dict(zip(instance.agents, answer.x.tolist(), strict=True)),
        omega=float(instance.parties.times(answer.x).min()),
        upper_bound=certified_bound(instance, certificate) if certificate else None,
        max_load=float(instance.resources.times(answer.x).max()),
        optimum=optimum,
        seconds=round(seconds, 3),
        certificate=certificate,
        **answer.facts,
    )
    verdict = await aside(partial(judge, instance, result, optimum))
    if not verdict.passed:
        details = "; ".join(finding.detail for finding in verdict.failures)
        raise RunError(f"the result failed its check: {details}.")
    return msgspec.structs.replace(result, checks=verdict.findings)


def _certificate(instance: Instance, duals: Duals) -> Certificate:
    def by_name(table: Table, ids: Ints, values: Floats) -> dict[str, float]:
        pairs = zip(ids.tolist(), values.tolist(), strict=True)
        return {table.names[row]: value for row, value in pairs if value}

    return Certificate(
        by_name(instance.parties, duals.parties, duals.weights),
        by_name(instance.resources, duals.resources, duals.prices),
    )
