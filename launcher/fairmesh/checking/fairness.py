"""Fairness: how near each party is to its fair share, its benefit in the lexicographic optimum."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fairmesh.checking.leximin import Leximin, solve_leximin
from fairmesh.checking.party_limits import find_private
from fairmesh.problem.instance import Instance
from fairmesh.progress import Progress, silent
from fairmesh_protocol.arrays import Floats

FLOOR = 1e-4  # Of a fair share. Otherwise one party with nothing would make fairness 0.


class Allowance(NamedTuple):
    """The largest instance for which fair shares are sought, and for how long."""

    levels: float
    coefficients: float
    seconds: float


UNLIMITED = Allowance(math.inf, math.inf, math.inf)
FOR_RUNS = Allowance(100, 8_000, 10)  # Such an instance takes a tenth of a second or so.
FOR_CHECKS = Allowance(5_000, 2_000_000, 10)  # A larger one would only use up the time.

# So that the report of a run does not solve again what the run has just solved.
_found: WeakKeyDictionary[Instance, Leximin] = WeakKeyDictionary()


def find_leximin(
    instance: Instance, allowance: Allowance, progress: Progress = silent
) -> Leximin | None:
    resources, parties = instance.program.resources, instance.program.parties
    size = len(resources.values) + len(parties.values)
    if size > allowance.coefficients or _levels(instance) > allowance.levels:
        return None
    leximin = _found.get(instance) or solve_leximin(resources, parties, allowance.seconds, progress)
    if leximin:
        _found[instance] = leximin
    return leximin


def _levels(instance: Instance) -> int:
    """Each LP freezes a party and fills a resource. The limits of private parties take few LPs."""
    program = instance.program
    shared = program.party_rows[~find_private(program.parties)]
    bottlenecks = len(program.resource_rows) + int(np.isin(program.limit_rows, shared).sum())
    return min(len(program.parties.names), bottlenecks)


def fairness(benefits: Floats, fair: Floats, starved: int = 0) -> float:
    """The geometric mean of min(b/b*, b*/b). A starved party has its fair share, which is 0."""
    ratios = np.nan_to_num(benefits / fair).clip(FLOOR)
    return math.exp(-abs(np.log(ratios)).sum() / max(len(fair) + starved, 1))


def measure_fairness(instance: Instance, x: Floats, leximin: Leximin | None) -> float | None:
    if leximin is None:
        return None
    program = instance.program
    with np.errstate(over="ignore"):
        return fairness(program.parties.times(x), leximin.benefits, len(program.starved_rows))
