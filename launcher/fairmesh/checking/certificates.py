"""Making a tight certificate out of the weights and prices that agents report. No LP is solved."""

from typing import NamedTuple

import numpy as np

from fairmesh.checking.checker import dual_bound
from fairmesh.problem.instance import Instance, by_users_names
from fairmesh.result import Certificate
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.lp import covering_prices
from fairmesh_protocol.program import Duals

# If many agents gain a little more than they pay, it is cheapest to scale up all of their prices.
# If a few gain much more, it is cheapest to raise one price for each. These split the two cases.
SCALINGS_MAX = (1.0, 1.02, 1.1, 2.0)
NEGLIGIBLE = 1e-13  # Of the mean. Most rows of a large network have no bearing on the bound.


class Proof(NamedTuple):
    bound: float
    certificate: Certificate


def prove(instance: Instance, reported: Duals | None) -> Proof | None:
    """An upper bound on ω with its certificate, or None if the duals prove none."""
    if instance.program.omega_is_zero:
        starved = instance.program.starved_rows[:1]
        return Proof(0.0, Certificate(instance.parties.by_name(starved, np.ones(len(starved))), {}))
    if reported is None:
        return None
    weights, prices = _tighten(instance, reported)
    bound = dual_bound(instance.program, weights, prices)
    certificate = Certificate(
        instance.parties.by_name(instance.program.party_rows, weights),
        *by_users_names(instance, prices),
    )
    return Proof(bound, certificate) if bound < np.inf else None


def _tighten(instance: Instance, reported: Duals) -> tuple[Floats, Floats]:
    resources, parties = instance.program.resources, instance.program.parties
    weights, prices = np.zeros(len(parties.names)), np.zeros(len(resources.names))
    weights[reported.parties], prices[reported.resources] = reported.weights, reported.prices
    uses, members = resources.triplets, resources.members
    gains = parties.triplets.transposed_times(weights, parties.width)
    with np.errstate(over="ignore"):  # A price that overflows is scaled to 0, and then raised.
        costs = uses.transposed_times(prices, resources.width)
        shortfalls = np.divide(gains, costs, out=np.zeros(len(costs)), where=costs > 0)
    scalings = np.maximum.reduceat(shortfalls[members.items], members.starts[:-1])
    candidates = (covering_prices(uses, gains, prices * scalings.clip(max=s)) for s in SCALINGS_MAX)
    return _significant(weights), _significant(min(candidates, key=np.sum))


def _significant(values: Floats) -> Floats:
    return np.where(values > NEGLIGIBLE * values.mean(), values, 0.0)
