"""The checker: it judges a result by the instance alone, and trusts nothing that it says."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fairmesh.checking.exact import solve_exactly
from fairmesh.checking.fairness import (
    FOR_CHECKS,
    UNLIMITED,
    Allowance,
    find_leximin,
    measure_fairness,
)
from fairmesh.checking.leximin import Leximin
from fairmesh.checking.trace_checker import check_trace
from fairmesh.errors import InputError, quote, quote_some
from fairmesh.files import PathLike
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance, in_program_order
from fairmesh.problem.program import MaxMinProgram
from fairmesh.problem.table import in_order
from fairmesh.progress import Progress, silent
from fairmesh.result import Certificate, Finding, Result
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.lp import GAP_MAX

# All are relative, so that units do not matter.
TOLERANCE = 1e-9
SOLVER_TOLERANCE = GAP_MAX  # For whatever rests on an LP solver's answer.
FRAGILE_TOLERANCE = 0.1  # Other settings of the solver can move a fragile fairness by 0.05.
ROUNDING_MARGIN = 1e-11  # Added to a bound, so that rounding cannot put it below the optimum.

# Unless asked, the optimum is computed only within these limits.
CHEAP_COEFFICIENTS = 25_000
CHEAP_SECONDS = 10


@dataclass(frozen=True)
class Verdict:
    """What the checker found, and the figures as it computed them."""

    findings: tuple[Finding, ...]
    omega: float
    max_load: float
    optimum: float | None
    fairness: float | None = None

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def failures(self) -> tuple[Finding, ...]:
        return tuple(finding for finding in self.findings if finding.outcome == "failed")


class Ideal(NamedTuple):
    """What a result is compared with. Either may not have been computed."""

    optimum: float | None = None
    leximin: Leximin | None = None
    out_of_time: bool = False


def check(
    instance: Instance,
    result: Result | None = None,
    *,
    trace: PathLike | None = None,
    exact: bool | None = None,
    progress: Progress = silent,
) -> Verdict:
    """Check a result, the file of a trace, or both.

    The optimum and the fair shares get seconds, unless `exact` is given. With no result, the
    figures are the trace's: ω at its end, and the highest load at any moment.
    """
    if trace is None:
        if result is None:
            raise InputError("there is nothing to check. Give a result, a trace or both.")
        return judge(instance, result, find_ideal(instance, exact, FOR_CHECKS, progress))
    finding, replayed = check_trace(instance, trace)
    if result is None:
        omega = min(replayed.benefits().values(), default=0.0)
        return Verdict((finding,), omega, replayed.max_load, None)
    verdict = check(instance, result, exact=exact, progress=progress)
    return replace(verdict, findings=(*verdict.findings, finding))


def find_ideal(
    instance: Instance,
    exact: bool | None,
    allowance: Allowance,
    progress: Progress = silent,
    optimum: float | None = None,
) -> Ideal:
    leximin = None
    if exact is not False:
        leximin = find_leximin(instance, UNLIMITED if exact else allowance, progress)
    if optimum is None:
        optimum = instance.program.omega(leximin.x) if leximin else find_optimum(instance, exact)
    return Ideal(
        optimum, leximin, out_of_time=exact is None and allowance == FOR_CHECKS and not leximin
    )


def find_optimum(instance: Instance, exact: bool | None) -> float | None:
    if instance.program.omega_is_zero:
        return 0.0
    size = len(instance.resources.values) + len(instance.parties.values)
    if exact is False or (exact is None and size > CHEAP_COEFFICIENTS):
        return None
    solution = solve_exactly(instance, np.inf if exact else CHEAP_SECONDS)
    return solution.omega if solution else None


def judge(instance: Instance, result: Result, ideal: Ideal) -> Verdict:
    x, optimum = in_order(result.x, instance.agents), ideal.optimum
    fairness = measure_fairness(instance, x, ideal.leximin)
    loads, benefits = instance.resources.times(x), instance.parties.times(x)
    demanding = benefits[instance.parties.scales > 0]
    omega, max_load = float(demanding.min()) if len(demanding) else 0.0, highest(loads)
    proven = certified_bound(instance, result.certificate) if result.certificate else None
    findings = (
        _check_values(instance, result, x),
        _check_feasibility(instance, result, x),
        _check_figures(result, omega, max_load, optimum),
        _check_upper_bound(result, omega, proven, optimum),
        _check_guarantee(instance, result, benefits[instance.program.party_rows], proven, optimum),
        _check_fairness(result, fairness, ideal),
    )
    return Verdict(findings, omega, max_load, optimum, fairness)


def highest(loads: Floats) -> float:
    """An instance in which limits bound every agent may have no resource."""
    return float(loads.max()) if len(loads) else 0.0


def certified_bound(instance: Instance, certificate: Certificate) -> float:
    program = instance.program
    if program.omega_is_zero:
        return 0.0
    weights = in_order(certificate.party_weights, program.parties.names)
    prices = in_program_order(instance, certificate.resource_prices, certificate.limit_prices)
    return dual_bound(program, weights, prices)


def dual_bound(program: MaxMinProgram, weights: Floats, prices: Floats) -> float:
    """The bound that any weights y ≥ 0 and prices p ≥ 0 prove, by weak duality.

    For a feasible x, ω·Σy ≤ y'Cx ≤ Σp + Σ_v x_v·(C'y − A'p)_v, and x_v ≤ 1 / max_i a_iv.
    Limits are rows of A, and a stopped agent has x_v = 0.
    """
    uses, gains = program.resources.triplets, program.parties.triplets
    width = len(program.agents)
    with np.errstate(all="ignore"):
        unpaid = gains.transposed_times(weights, width) - uses.transposed_times(prices, width)
        excess = (unpaid.clip(0) / program.heaviest_uses)[~program.stopped]
        bound = (prices.sum() + excess.sum()) / weights.sum()
    valid = (weights >= 0).all() and (prices >= 0).all() and 0 < bound < np.inf
    return float(bound) * (1 + ROUNDING_MARGIN) if valid else np.inf


def _check_values(instance: Instance, result: Result, x: Floats) -> Finding:
    lost = [agent for agent, value in result.x.items() if value is None]
    same_agents = tuple(result.x) == instance.agents
    invalid = np.flatnonzero(~((x >= 0) & (x < np.inf)))
    for agents, complaint in (
        ([] if same_agents else sorted(result.x.keys() - instance.agents), "not in the instance"),
        ([] if same_agents else sorted(instance.agents - result.x.keys()), "missing"),
        ([instance.agents[v] for v in invalid], "negative or NaN"),
        (lost if result.status == "ok" else [], 'lost, though the status is "ok"'),
    ):
        if agents:
            return Finding("values", "failed", f"{complaint}: {quote_some(agents)}")
    return Finding("values", "passed", f"{len(result.x) - len(lost):,} agents have a valid value")


def _check_feasibility(instance: Instance, result: Result, x: Floats) -> Finding:
    if breach := find_breach(instance, x, result.reserved, result.reserved_limits):
        return Finding("feasibility", "failed", breach)
    detail = "no resource is overloaded"
    if instance.parties.limits is not None:
        detail += " and no limit exceeded"
    if result.reserved or result.reserved_limits:
        detail += ", even if lost agents use all that they hold"
    return Finding("feasibility", "passed", detail)


def find_breach(
    instance: Instance,
    x: Floats,
    reserved: Mapping[str, float] = {},
    reserved_limits: Mapping[str, float] = {},
) -> str | None:
    """What makes the values infeasible, judged by the user's own rows and not by the program."""
    resources, parties = instance.resources, instance.parties
    for table, held, overfull, closed in (
        (resources, reserved, "is overloaded", "is down"),
        (parties.limit_table, reserved_limits, "exceeds its limit", "has a limit of 0"),
    ):
        loads = table.times(x) + in_order(held, table.names).clip(0)
        if not highest(loads) <= 1 + TOLERANCE:
            name = quote(table.names[loads.argmax()])
            return f"{table.kind.row} {name} {overfull}: {loads.max():.12g}"
        rows, agents = table.members.row_of, table.members.items
        for slot in np.flatnonzero((table.scales == 0)[rows] & (x[agents] > 0)):
            name, agent = quote(table.names[rows[slot]]), quote(instance.agents[agents[slot]])
            return f"{table.kind.row} {name} {closed}, and its agent {agent} has a value"
    idle = parties.agents_in(parties.scales == 0) & ~parties.agents_in(parties.scales > 0)
    for v in np.flatnonzero(idle & (x > 0)):
        return f"agent {quote(instance.agents[v])} serves only idle parties, and has a value"
    return None


def _check_figures(result: Result, omega: float, max_load: float, optimum: float | None) -> Finding:
    for key, stated, true, tolerance in (
        ("omega", result.omega, omega, TOLERANCE),
        ("max_load", result.max_load, max_load, TOLERANCE),
        ("optimum", result.optimum, optimum, SOLVER_TOLERANCE),
    ):
        if stated is not None and true is not None and not abs(stated - true) <= tolerance * true:
            return Finding("figures", "failed", f"{key} is {true:.12g}, not {stated:.12g}")
    return Finding("figures", "passed", "ω and the highest load are as stated")


def proves_gap(omega: float, bound: float | None, gap: float) -> bool:
    return bound is not None and omega >= (1 - gap) * bound


def _check_upper_bound(
    result: Result, omega: float, proven: float | None, optimum: float | None
) -> Finding:
    name, stated = "upper bound", result.upper_bound
    if stated is None:
        return Finding(name, "skipped", "the result states none")
    for floor, what in (
        (omega, "the allocation's own ω"),
        (optimum, "the optimum"),
        (proven, "what its certificate proves"),
    ):
        if floor is not None and not stated >= floor * (1 - TOLERANCE):
            return Finding(name, "failed", f"{stated:.12g} is below {what}, {floor:.12g}")
    if result.gap_proven and not proves_gap(omega, proven, result.gap or 0):
        return Finding(name, "failed", "its certificate does not prove the gap, as it says")
    if proven is not None:
        return Finding(name, "passed", "its certificate holds")
    if optimum is not None:
        return Finding(name, "passed", "it is not below the optimum")
    return Finding(name, "skipped", "it has no certificate; add --exact to test it")


def _check_guarantee(
    instance: Instance,
    result: Result,
    benefits: Floats,
    proven: float | None,
    optimum: float | None,
) -> Finding:
    name = "guarantee"
    if result.status != "ok":
        return Finding(name, "skipped", "none holds after a fault")
    if result.settled is False:
        return Finding(name, "skipped", "none holds until the agents have settled")
    if instance.program.omega_is_zero:
        return Finding(name, "skipped", "it is a fraction of the optimum, which is 0")
    fractions = guaranteed_fractions(instance, result)
    if fractions is None:
        return Finding(name, "skipped", "the algorithm has none for the worst case")
    # Section 5.3 needs only that each local LP reaches the figure, and averaging's bound is the
    # least that any reached. So it can stand in for an optimum that was too costly to compute.
    stands_in = result.algorithm != "safe" and not result.oblivious
    reference = proven if optimum is None and stands_in else optimum
    if reference is None:
        return Finding(name, "skipped", "it rests on the optimum; add --exact")
    owed = fractions * reference
    worst = int((benefits / owed).argmin())
    if benefits[worst] >= owed[worst] * (1 - SOLVER_TOLERANCE):
        detail = f"every party gets what it is owed, at least {fractions.min():.3g} of the optimum"
        return Finding(name, "passed", detail)
    party = quote(instance.program.parties.names[worst])
    return Finding(
        name, "failed", f"party {party} gets {benefits[worst]:.9g} and is owed {owed[worst]:.9g}"
    )


def _check_fairness(result: Result, true: float | None, ideal: Ideal) -> Finding:
    name = "fairness"
    if ideal.out_of_time:
        detail = f"{FOR_CHECKS.seconds:g} s is not enough to find the fair shares; add --exact"
        return Finding(name, "skipped", detail)
    if true is None or ideal.leximin is None:
        return Finding(name, "skipped", "it rests on the fair shares; add --exact")
    claims = [] if result.fairness is None else [result.fairness]
    if result.algorithm == "leximin":
        claims.append(1)
    if not claims:
        return Finding(name, "skipped", "the result states none to compare with this one")
    fragile = ideal.leximin.fragile
    for claim in claims:
        if not abs(claim - true) <= (FRAGILE_TOLERANCE if fragile else SOLVER_TOLERANCE):
            return Finding(name, "failed", f"fairness is {true:.9g}, not {claim:.9g}")
    roughly = "it is about as stated; rounding sways this instance's fair shares"
    return Finding(name, "passed", roughly if fragile else "it is as stated")


def guaranteed_fractions(instance: Instance, result: Result) -> Floats | None:
    """The fraction of the optimum that is proven for each of the program's parties."""
    count = len(instance.program.parties.names)
    if result.algorithm in ("exact", "leximin"):
        return np.ones(count)
    if result.algorithm == "safe":
        return np.full(count, 1 / instance.program.resources.members.sizes.max(initial=1))
    if result.algorithm == "averaging" and result.radius is not None and result.radius >= 1:
        return Hypergraph(instance, result.oblivious).balls(result.radius).guarantees
    return None
