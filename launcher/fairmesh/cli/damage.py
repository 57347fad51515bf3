"""Faults and their harm, in words."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from fairmesh.errors import printable, quote, quote_some
from fairmesh.result import Cut, Injection, Result

LINES_SHOWN = 5


def damage_facts(result: Result) -> dict[str, str]:
    lost_by_cause: dict[str, list[str]] = defaultdict(list)
    for agent, cause in result.lost.items():
        lost_by_cause[cause].append(agent)
    harms = [item for item in result.hurt.items() if item[1].fault_free > 0]
    hurt = sorted(harms, key=lambda item: item[1].benefit / item[1].fault_free)
    lines = {
        "Faults": [_injection(number, fault) for number, fault in enumerate(result.faults, 1)],
        "Lost": [
            f"{quote_some(agents)}: {printable(cause)}" for cause, agents in lost_by_cause.items()
        ],
        "Restarted": [quote_some(result.restarted)] if result.restarted else [],
        "Cut off": _cuts(result.cuts),
        "Hurt": [
            f"{quote(party)} gets {harm.benefit:.4g} in place of {harm.fault_free:.4g} "
            f"({harm.benefit / harm.fault_free - 1:.1%})"
            for party, harm in hurt
        ],
    }
    facts = {label: _some(found) for label, found in lines.items() if found}
    if result.status == "degraded":
        survivors = result.surviving_omega
        least = f"; parties with an agent left get at least {survivors:.6g}" if survivors else ""
        facts["Status"] = f"DEGRADED, but feasible{least}"
    return facts


def _injection(number: int, fault: Injection) -> str:
    when = f"in round {fault.round}" if fault.time is None else f"at {fault.time:g} s"
    effect = "took effect" if fault.took_effect else "had no effect"
    if 0 < len(fault.struck) < len(fault.agents):
        effect += f" on {len(fault.struck):,} of them"
    return f"{number}. {printable(fault.kind)} of {quote_some(fault.agents)} {when} {effect}"


def _cuts(cuts: Sequence[Cut]) -> list[str]:
    """Both ends report a lost link. Tell it once, as the loss of the end that more agents lost."""
    accusations = Counter(cut.of for cut in cuts)
    accusers: dict[tuple[Sequence[str], str], list[str]] = defaultdict(list)
    told = set()
    for cut in sorted(cuts, key=lambda cut: (cut.violation is None, -accusations[cut.of])):
        if cut.violation or (cut.of, cut.by) not in told:
            told.add((cut.by, cut.of))
            accusers[cut.of, cut.reason].extend(cut.by)
    return [
        f"{quote_some(of)} by {quote_some(by)}: {printable(why)}"
        for (of, why), by in accusers.items()
    ]


def _some(lines: Sequence[str]) -> str:
    more = [f"and {len(lines) - LINES_SHOWN:,} more"] if len(lines) > LINES_SHOWN else []
    return "\n".join([*lines[:LINES_SHOWN], *more])
