"""From what the agents report to a checked result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import msgspec
import numpy as np

from fairmesh.checking.certificates import Proof, prove
from fairmesh.checking.checker import Ideal, find_ideal, highest, judge, proves_gap
from fairmesh.checking.fairness import FOR_RUNS, measure_fairness
from fairmesh.errors import RunError
from fairmesh.problem.instance import Instance
from fairmesh.progress import Progress, silent
from fairmesh.result import Result, RoundValue
from fairmesh.running import fault_report
from fairmesh.running.record import Record
from fairmesh.running.solve import solve_as_one_block
from fairmesh_protocol.algorithms import Averaging, Balance
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.program import Algorithm, sampling_stride
from fairmesh_protocol.rounds import Outcome, rounds_in_run


@dataclass
class Answer:
    x: Floats  # 0 for agents that were lost.
    proof: Proof | None
    facts: dict[str, Any]  # Fields of the result.
    ideal: Ideal = field(default_factory=Ideal)  # As much as computing the answer has shown.


def collect(instance: Instance, record: Record, progress: Progress) -> Answer:
    algorithm = record.algorithm
    outcomes = [outcome for _, outcome in sorted(record.outcomes.items())]
    x = np.zeros(len(instance.agents))
    for outcome in outcomes:
        x[record.blocks[outcome.block].agents] = outcome.values
    cap = rounds_in_run(algorithm)
    rounds = max((outcome.rounds for outcome in outcomes), default=0) or cap
    facts: dict[str, Any] = {
        "status": "degraded" if record.degraded else "ok",
        **algorithm_facts(algorithm),
        "rounds": rounds,
        "messages": sum(outcome.messages_sent for outcome in outcomes),
        "bytes": sum(outcome.bytes_sent for outcome in outcomes),
        "omega_by_round": () if instance.program.omega_is_zero else _omega_by_round(outcomes),
        "bytes_by_round": _bytes_by_round(outcomes, rounds, cap),
        "faults": fault_report.injections(instance, record.plan, record.blocks, record.effects),
    }
    if record.degraded:
        facts.update(fault_report.assess(instance, record, x))
    if record.degraded and algorithm.runnable:
        twin = solve_as_one_block(
            instance, algorithm, lambda _, done: progress("Comparing with a fault-free run", done)
        )
        facts["hurt"] = fault_report.harm(instance, x, twin.outcomes[0].values)
    reported = [outcome.duals for outcome in outcomes if outcome.duals]
    return Answer(x, prove(instance, algorithm.certify(reported) if reported else None, x), facts)


def algorithm_facts(algorithm: Algorithm) -> dict[str, Any]:
    facts: dict[str, Any] = {"algorithm": algorithm.label, "oblivious": algorithm.oblivious}
    if isinstance(algorithm, Averaging):
        facts.update(radius=algorithm.radius, fill=algorithm.fill)
    if isinstance(algorithm, Balance):
        facts["gap"] = algorithm.gap
    return facts


def _omega_by_round(outcomes: Sequence[Outcome]) -> tuple[RoundValue, ...]:
    """What the values of the time give, once one factor has scaled them all to be feasible."""
    living, moments = {outcome.block for outcome in outcomes}, []
    # Blocks that are alive but cut apart each see only part of a row.
    cuts = (loss.round for outcome in outcomes for loss in outcome.losses if loss.peer in living)
    first_cut = min(cuts, default=math.inf)
    for samples in zip(*(outcome.samples for outcome in outcomes if outcome.samples), strict=False):
        rounds, benefits, loads = zip(*samples, strict=True)
        omega = min(benefits) / max(loads) if max(loads) > 0 else math.inf
        if rounds[0] < first_cut and math.isfinite(omega):
            moments.append(RoundValue(rounds[0], omega))
    return tuple(moments)


def _bytes_by_round(outcomes: Sequence[Outcome], rounds: int, cap: int) -> tuple[RoundValue, ...]:
    stride = sampling_stride(cap)
    totals = accumulate(map(sum, zip(*(o.traffic for o in outcomes if o.traffic), strict=False)))
    ends = (min(start + stride, rounds) for start in range(0, rounds, stride))
    return tuple(map(RoundValue, ends, totals))


def to_result(instance: Instance, answer: Answer) -> Result:
    bound, certificate = answer.proof or (None, None)
    x: dict[str, float | None] = dict(zip(instance.agents, answer.x.tolist(), strict=True))
    x.update(dict.fromkeys(answer.facts.get("lost", ())))
    omega, gap = instance.program.omega(answer.x), answer.facts.get("gap")
    return Result(
        x=x,
        omega=omega,
        gap_proven=None if gap is None else proves_gap(omega, bound, gap),
        upper_bound=bound,
        max_load=highest(instance.resources.times(answer.x)),
        optimum=answer.ideal.optimum,
        fairness=measure_fairness(instance, answer.x, answer.ideal.leximin),
        certificate=certificate,
        **answer.facts,
    )


def conclude(
    instance: Instance, answer: Answer, exact: bool | None, progress: Progress = silent
) -> Result:
    if answer.ideal.leximin is None:
        answer.ideal = find_ideal(instance, exact, FOR_RUNS, progress, answer.ideal.optimum)
    result = to_result(instance, answer)
    verdict = judge(instance, result, answer.ideal)
    if not verdict.passed:
        details = "; ".join(finding.detail for finding in verdict.failures)
        raise RunError(f"the result failed its check: {details}.")
    return msgspec.structs.replace(result, checks=verdict.findings)
