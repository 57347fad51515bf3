"""From what the agents report to a checked result."""

import math
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from fairmesh import damage
from fairmesh.certificates import certify
from fairmesh.checker import certified_bound, find_optimum, judge
from fairmesh.errors import RunError
from fairmesh.instance import Instance
from fairmesh.progress import Progress
from fairmesh.record import Record
from fairmesh.result import Result
from fairmesh.solving import solve_as_one_block
from fairmesh_protocol.algorithms import Averaging
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.program import Duals
from fairmesh_protocol.rounds import rounds_in_run


@dataclass
class Answer:
    x: Floats  # 0 for agents that were lost.
    duals: Duals | None
    facts: dict[str, Any]  # Fields of the result.
    optimum: float | None = None


def collect(instance: Instance, record: Record, progress: Progress) -> Answer:
    algorithm = record.algorithm
    outcomes = [outcome for _, outcome in sorted(record.outcomes.items())]
    x = np.zeros(len(instance.agents))
    for outcome in outcomes:
        x[record.blocks[outcome.block].agents] = outcome.values
    facts: dict[str, Any] = {
        "status": "degraded" if record.degraded else "ok",
        "algorithm": algorithm.label,
        "oblivious": algorithm.oblivious,
        "rounds": rounds_in_run(algorithm),
        "messages": sum(outcome.messages_sent for outcome in outcomes),
        "bytes": sum(outcome.bytes_sent for outcome in outcomes),
        "faults": damage.injections(instance, record),
    }
    if isinstance(algorithm, Averaging):
        facts.update(radius=algorithm.radius, fill=algorithm.fill)
    if record.degraded:
        facts.update(damage.assess(instance, record, x))
    if record.degraded and algorithm.runnable:
        twin = solve_as_one_block(
            instance, algorithm, lambda _, done: progress("Comparing with a fault-free run", done)
        )
        facts["hurt"] = damage.harm(instance, x, twin.outcomes[0].values)
    reported = [outcome.duals for outcome in outcomes if outcome.duals]
    return Answer(x, algorithm.certify(reported) if reported else None, facts)


def to_result(instance: Instance, answer: Answer, optimum: float | None) -> Result:
    certificate = certify(instance, answer.duals) if answer.duals else None
    bound = certified_bound(instance, certificate) if certificate else math.inf
    x: dict[str, float | None] = dict(zip(instance.agents, answer.x.tolist(), strict=True))
    return Result(
        x=x | dict.fromkeys(answer.facts.get("lost", ())),
        omega=float(instance.parties.times(answer.x).min()),
        upper_bound=bound if bound < math.inf else None,
        max_load=float(instance.resources.times(answer.x).max()),
        optimum=optimum,
        certificate=certificate if bound < math.inf else None,
        **answer.facts,
    )


def conclude(instance: Instance, answer: Answer, exact: bool | None) -> Result:
    result = to_result(instance, answer, answer.optimum or find_optimum(instance, exact))
    verdict = judge(instance, result, result.optimum)
    if not verdict.passed:
        details = "; ".join(finding.detail for finding in verdict.failures)
        raise RunError(f"the result failed its check: {details}.")
    return msgspec.structs.replace(result, checks=verdict.findings)
