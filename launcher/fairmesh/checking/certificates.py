"""Making a tight certificate out of the weights and prices that agents report. No LP is solved."""

from typing import NamedTuple

import numpy as np

from fairmesh.checking.checker import dual_bound
from fairmesh.problem.instance import Instance, by_users_names
from fairmesh.problem.program import MaxMinProgram
from fairmesh.result import Certificate
from fairmesh_protocol.arrays import Floats, group_maxima, group_sums
from fairmesh_protocol.lp import covering_prices
from fairmesh_protocol.program import Duals

# If many agents gain a little more than they pay, it is cheapest to scale up all of their prices.
# If a few gain much more, it is cheapest to raise one price for each. These split the two cases.
SCALINGS_MAX = (1.0, 1.02, 1.1, 2.0)
LOOSE = 1.002  # Of ω. A closer bound is not worth more passes over the coefficients.
NEGLIGIBLE = 1e-13  # Of the mean. Most rows of a large network have no bearing on the bound.


class Proof(NamedTuple):
    bound: float
    certificate: Certificate


class _Candidate(NamedTuple):
    bound: float
    weights: Floats
    prices: Floats


def prove(instance: Instance, reported: Duals | None, x: Floats) -> Proof | None:
    """An upper bound on ω with its certificate, or None if the duals prove none."""
    program = instance.program
    if program.omega_is_zero:
        starved = program.starved_rows[:1]
        return Proof(0.0, Certificate(instance.parties.by_name(starved, np.ones(len(starved))), {}))
    if reported is None:
        return None
    with np.errstate(all="ignore"):  # A price that overflows is scaled to 0, and then raised.
        bound, weights, prices = _tightest(program, reported, program.omega(x))
    certificate = Certificate(
        instance.parties.by_name(program.party_rows, weights), *by_users_names(instance, prices)
    )
    return Proof(bound, certificate) if bound < np.inf else None


def _tightest(program: MaxMinProgram, reported: Duals, omega: float) -> _Candidate:
    weights, prices = np.zeros(len(program.parties.names)), np.zeros(len(program.resources.names))
    weights[reported.parties], prices[reported.resources] = reported.weights, reported.prices
    candidates = [_covered(program, weights, prices)]
    if candidates[0].bound > LOOSE * omega:
        candidates.append(_covered(program, *_cheapest_repair(program, weights, prices, omega)))
        candidates.append(_covered(program, _poorest_party(program), np.zeros(len(prices))))
    return min(candidates, key=lambda candidate: candidate.bound)


def _covered(program: MaxMinProgram, weights: Floats, prices: Floats) -> _Candidate:
    """Adjust the prices so that no agent gains more than it pays."""
    resources = program.resources
    uses, members = resources.triplets, resources.members
    gains = program.parties.triplets.transposed_times(weights, resources.width)
    costs = uses.transposed_times(prices, resources.width)
    shortfalls = np.divide(gains, costs, out=np.zeros(len(costs)), where=costs > 0)
    scalings = np.maximum.reduceat(shortfalls[members.items], members.starts[:-1])
    candidates = (covering_prices(uses, gains, prices * scalings.clip(max=s)) for s in SCALINGS_MAX)
    weights, prices = _significant(weights), _significant(min(candidates, key=np.sum))
    return _Candidate(dual_bound(program, weights, prices), weights, prices)


def _cheapest_repair(
    program: MaxMinProgram, weights: Floats, prices: Floats, omega: float
) -> tuple[Floats, Floats]:
    """For each agent that gains more than it pays, lower its parties' weights or raise a price.

    The bound is Σp / Σy, so losing a unit of weight costs as much as adding ω of price.
    """
    uses, serves, width = program.resources.triplets, program.parties.triplets, len(program.agents)
    gains = serves.transposed_times(weights, width)
    unpaid = (gains - uses.transposed_times(prices, width)).clip(0)
    cuts = np.divide(unpaid, gains, out=np.zeros(width), where=gains > 0)
    weight_lost = cuts * group_sums(serves.columns, weights[serves.rows], width)
    price_added = unpaid / program.heaviest_uses
    cuts = np.where(omega * weight_lost < price_added, cuts, 0.0)
    weights = weights * (1 - group_maxima(serves.rows, cuts[serves.columns], len(weights)).clip(0))
    return weights, covering_prices(uses, serves.transposed_times(weights, width), prices)


def _poorest_party(program: MaxMinProgram) -> Floats:
    """All weight on the party that would get least if each of its agents had the network alone."""
    benefits = program.parties.times(1 / program.heaviest_uses)  # A stopped agent is in no row.
    weights = np.zeros(len(benefits))
    weights[benefits.argmin()] = 1
    return weights


def _significant(values: Floats) -> Floats:
    return np.where(values > NEGLIGIBLE * values.mean(), values, 0.0)
