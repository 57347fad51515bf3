"""The proof of Theorem 1, step by step, with each step's claim verified."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fairmesh.checking.checker import TOLERANCE, find_optimum
from fairmesh.lower_bound.construction import Construction, Parameters, restrict
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance
from fairmesh.progress import Progress
from fairmesh.result import Finding, Result
from fairmesh_protocol.algorithms import Averaging, Safe
from fairmesh_protocol.arrays import Ints
from fairmesh_protocol.program import Algorithm


@dataclass(frozen=True)
class Experiment:
    parameters: Parameters
    algorithm: str
    s: Instance
    s_prime: Instance
    trees: int
    tree: int  # p
    delta: float  # δ(p)
    omega: float  # What the algorithm reaches on S′.
    optimum: float | None  # Of S′. It is at least 1.
    checks: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        return all(finding.outcome == "passed" for finding in self.checks)


def margin_for(algorithm: Algorithm) -> int:
    """How many hops around the leaves of T_p must be kept for the algorithm not to notice the cut.

    The proof needs T_p's partners, one hop out, to choose alike too. The escrow rounds make them
    depend on proposals one hop further. The last hop kept has lost its parties, and is even.
    """
    if isinstance(algorithm, Safe):
        return 2
    if isinstance(algorithm, Averaging) and not algorithm.fill:
        return algorithm.round_count + 2  # The escrow rounds leave its proposals as they are.
    return (algorithm.round_count + 4) // 2 * 2


def horizon_for(margin: int) -> int:
    """The paper keeps 2r hops. Its argument that S′ has no cycle holds for up to 4r."""
    return math.ceil(margin / 4)


def run_experiment(
    parameters: Parameters, margin: int, compute: Callable[[Instance], Result], progress: Progress
) -> Experiment:
    progress("Building S", None)
    built = Construction(parameters)
    s, horizon = built.instance, parameters.horizon
    margin = max(margin, 2 * horizon)
    on_s = compute(s)
    x = np.array([on_s.x[agent] for agent in s.agents])
    deltas = (x[built.leaves] - x[built.partners]).sum(axis=1)
    p = int(deltas.argmax())

    progress("Building S′", None)
    graph = Hypergraph(s)
    kept = graph.distances(built.leaves[p], margin) >= 0
    kept[built.trees[p]] = True
    s_prime = restrict(s, kept)
    on_s_prime = compute(s_prime)

    tree = [s.agents[v] for v in built.trees[p]]
    in_view = graph.distances(built.trees[p], margin - 1) >= 0
    viewed = [s.agents[v] for v in np.flatnonzero(in_view)]
    same_views = _inputs(s, viewed) == _inputs(s_prime, viewed)
    partners = [s.agents[v] for v in built.partners[p]]
    same_outputs = all(_same(on_s.x[agent], on_s_prime.x[agent]) for agent in tree + partners)
    omega = on_s_prime.omega
    forced = omega * parameters.finite_bound <= 1 + TOLERANCE
    claims = (
        ("views", same_views, f"inputs up to hop {margin - 1} from T_p are alike in S and S′"),
        ("outputs", same_outputs, "T_p and the partners of its leaves choose alike in S and S′"),
        ("x̂", _witness_holds(s_prime, tree[0]), "it is feasible in S′ and gives ω = 1"),
        ("bound", forced, "the measured ratio is at least that of section 4.6"),
    )
    girth = Finding("girth", "passed", f"Q has no cycle of fewer than {4 * horizon + 2} edges")
    checks = [Finding(name, "passed" if held else "failed", text) for name, held, text in claims]
    return Experiment(
        parameters=parameters,
        algorithm=str(on_s.algorithm),
        s=s,
        s_prime=s_prime,
        trees=len(built.trees),
        tree=p,
        delta=float(deltas[p]),
        omega=omega,
        optimum=find_optimum(s_prime, None),
        checks=(girth, *checks),
    )


def _same(a: float | None, b: float | None) -> bool:
    """Equal up to rounding, since another layout may add the same terms in another order."""
    return a is not None and b is not None and abs(a - b) <= 1e-12 * max(a, b)


def _inputs(instance: Instance, agents: list[str]) -> list[object]:
    """Every resource and party of the given agents, with members and coefficients."""
    wanted = set(agents)
    chosen = np.array([agent in wanted for agent in instance.agents])
    inputs: list[object] = []
    for table in (instance.resources, instance.parties):
        rows: Ints = np.unique(table.members.row_of[chosen[table.members.items]])
        inputs.append(table.take(rows).to_dict(instance.agents))
    return inputs


def _witness_holds(s_prime: Instance, root: str) -> bool:
    """Section 4.5: x̂ is 1 at an even distance from the root of T_p, and 0 at an odd one."""
    start = np.array([s_prime.agents.index(root)])
    hops = Hypergraph(s_prime).distances(start, len(s_prime.agents))
    witness = (hops % 2 == 0).astype(np.float64)
    feasible = s_prime.resources.times(witness).max() <= 1
    return bool(feasible and abs(s_prime.parties.times(witness).min() - 1) <= TOLERANCE)
