"""From what the agents report to a checked result."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec
import numpy as np

from fairmesh.certificates import certify
from fairmesh.checker import certified_bound, find_optimum, judge
from fairmesh.errors import RunError
from fairmesh.instance import Instance
from fairmesh.progress import Progress
from fairmesh.result import Result
from fairmesh.threads import aside
from fairmesh_protocol.algorithms import Averaging
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Algorithm, Duals
from fairmesh_protocol.rounds import Outcome, rounds_in_run


@dataclass
class Answer:
    x: Floats
    duals: Duals | None
    facts: dict[str, Any]  # Fields of the result.
    optimum: float | None = None


def collect(
    instance: Instance, algorithm: Algorithm, blocks: Sequence[Block], outcomes: Sequence[Outcome]
) -> Answer:
    x = np.zeros(len(instance.agents))
    for block, outcome in zip(blocks, outcomes, strict=True):
        x[block.agents] = outcome.values
    facts = {
        "algorithm": algorithm.label,
        "oblivious": algorithm.oblivious,
        "rounds": rounds_in_run(algorithm),
        "messages": sum(outcome.messages_sent for outcome in outcomes),
        "bytes": sum(outcome.bytes_sent for outcome in outcomes),
    }
    if isinstance(algorithm, Averaging):
        facts.update(radius=algorithm.radius, fill=algorithm.fill)
    duals = algorithm.certify([outcome.duals for outcome in outcomes if outcome.duals])
    return Answer(x, duals, facts)


async def conclude(
    instance: Instance, answer: Answer, started: float, exact: bool | None, progress: Progress
) -> Result:
    seconds = time.monotonic() - started
    progress("Checking", None)
    optimum = answer.optimum or await aside(partial(find_optimum, instance, exact))
    certificate = certify(instance, answer.duals) if answer.duals else None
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
