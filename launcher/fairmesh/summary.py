"""A result in words, for the terminal and the report alike. "Facts" map labels to their text."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from rich import filesize

from fairmesh.checking.checker import Verdict
from fairmesh.errors import printable, quote, quote_some
from fairmesh.problem.instance import Instance
from fairmesh.result import InjectedFault, LostLink, Placement, Result

LINES_SHOWN = 5


def describe_size(instance: Instance) -> str:
    return (
        f"{count(len(instance.agents), 'agent')}, "
        f"{count(len(instance.resources.names), 'resource')} and "
        f"{count(len(instance.parties.names), 'party', 'parties')}"
    )


def run_facts(instance: Instance, result: Result) -> dict[str, str]:
    variants = {
        printable(result.algorithm or "not stated"): True,
        f"radius {result.radius}": result.radius,
        "filled": result.fill,
        "oblivious": result.oblivious,
    }
    placement = {"Placement": describe_cut(instance, result.placement)} if result.placement else {}
    return {
        "Instance": describe_size(instance),
        "Algorithm": ", ".join(text for text, applies in variants.items() if applies),
        "Mode": _mode(result),
        **placement,
        "Worst off": f"ω = {result.omega:.6g}, the least benefit per demand of any party",
        **state_facts(instance),
        "Optimum": _optimum(result.omega, result.optimum, result.upper_bound),
        **gap_facts(result),
        "Fairness": _fairness(result.fairness),
        "Highest load": f"{result.max_load:.2%} of a resource's capacity",
        "Cost": _cost(result),
    }


def gap_facts(result: Result) -> dict[str, str]:
    if result.gap is None or result.settled is False:
        return {}
    within = f"within {100 * result.gap:.6g}% of the optimum"
    if result.gap_proven:
        return {"Gap": f"ω is proven to be {within}"}
    cause = "a fault" if result.status == "degraded" else "the cap on rounds; raise --rounds"
    return {"Gap": f"ω is not proven to be {within}, because of {cause}"}


def state_facts(instance: Instance) -> dict[str, str]:
    """The resources that are down, and the parties that are idle or starved."""
    resources, parties = instance.resources, instance.parties
    found = {
        "Down": [resources.names[row] for row in np.flatnonzero(resources.scales == 0)],
        "Idle": [parties.names[row] for row in np.flatnonzero(parties.scales == 0)],
        "Starved": [parties.names[row] for row in instance.program.starved_rows],
    }
    return {label: quote_some(names) for label, names in found.items() if names}


def verdict_facts(verdict: Verdict) -> dict[str, str]:
    return {
        "Verdict": "passed" if verdict.passed else "FAILED",
        "Worst off": f"ω = {verdict.omega:.6g}",
        "Optimum": _optimum(verdict.omega, verdict.optimum, None),
        "Fairness": _fairness(verdict.fairness),
        "Highest load": f"{verdict.max_load:.2%} of a resource's capacity",
    }


def count(number: int, singular: str, plural: str = "") -> str:
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def _mode(result: Result) -> str:
    if result.mode is None or result.processes is None:
        return "in this process, with no network"
    reason = f", chosen because {printable(result.mode_reason)}" if result.mode_reason else ""
    return f"{printable(result.mode)} ({count(result.processes, 'process', 'processes')}){reason}"


def describe_cut(instance: Instance, placement: Placement) -> str:
    sizes = sorted({len(agents) for agents in placement.hosts.values()} or {0})
    each = (f"{sizes[0]:,} to " if len(sizes) > 1 else "") + count(sizes[-1], "agent")
    return (
        f"{count(len(placement.hosts), 'host')} with {each} each; the cut runs through "
        f"{placement.cut_resources:,} of {len(instance.resources.names):,} resources and "
        f"{placement.cut_parties:,} of {len(instance.parties.names):,} parties"
    )


def _optimum(omega: float, optimum: float | None, bound: float | None) -> str:
    certified = f"; the certified bound is {bound:.6g}" if bound else ""
    if optimum == 0:
        return "0, since a party is starved or all are idle"
    if optimum:
        return f"{optimum:.6g}, of which ω is {omega / optimum:.2%}{certified}"
    if bound:
        return f"ω is at least {omega / bound:.2%} of it{certified}"
    return "not computed; add --exact"


def _fairness(fairness: float | None) -> str:
    if fairness is None:
        return "not computed; add --exact"
    return f"{fairness:.3f}, where 1 gives every party its fair share"


def _cost(result: Result) -> str:
    traffic = f"{count(result.messages, 'message')}, {filesize.decimal(result.bytes)}"
    time = "" if result.seconds is None else f", {result.seconds:.2f} s"
    return f"{count(result.rounds, 'round')}, {traffic}{time}"


def fault_facts(result: Result) -> dict[str, str]:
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
        "Stuck": [f"the callback of {quote_some(result.stuck)}"] if result.stuck else [],
        "Cut off": _cuts(result.cuts),
        "Hurt": [
            f"{quote(party)} gets {harm.benefit:.4g} in place of {harm.fault_free:.4g} "
            f"({harm.benefit / harm.fault_free - 1:.1%})"
            for party, harm in hurt
        ],
    }
    facts = {label: _first_lines(found) for label, found in lines.items() if found}
    if result.status == "degraded":
        survivors = result.surviving_omega
        least = f"; parties with an agent left get at least {survivors:.6g}" if survivors else ""
        facts["Status"] = f"DEGRADED, but feasible{least}"
    return facts


def _injection(number: int, fault: InjectedFault) -> str:
    when = f"in round {fault.round}" if fault.time is None else f"at {fault.time:g} s"
    effect = "took effect" if fault.took_effect else "had no effect"
    if 0 < len(fault.struck) < len(fault.agents):
        effect += f" on {len(fault.struck):,} of them"
    return f"{number}. {printable(fault.kind)} of {quote_some(fault.agents)} {when} {effect}"


def _cuts(cuts: Sequence[LostLink]) -> list[str]:
    """Both ends report a lost link. List it once, under the end that more peers have lost."""
    times_lost = Counter(cut.of for cut in cuts)
    lost_by: dict[tuple[Sequence[str], str], list[str]] = defaultdict(list)
    listed = set()
    for cut in sorted(cuts, key=lambda cut: (cut.violation is None, -times_lost[cut.of])):
        if cut.violation or (cut.of, cut.by) not in listed:
            listed.add((cut.by, cut.of))
            lost_by[cut.of, cut.reason].extend(cut.by)
    return [
        f"{quote_some(of)} by {quote_some(by)}: {printable(why)}"
        for (of, why), by in lost_by.items()
    ]


def _first_lines(lines: Sequence[str]) -> str:
    more = [f"and {len(lines) - LINES_SHOWN:,} more"] if len(lines) > LINES_SHOWN else []
    return "\n".join([*lines[:LINES_SHOWN], *more])
