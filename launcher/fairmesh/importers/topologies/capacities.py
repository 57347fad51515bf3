"""Giving every link a capacity, in the same unit as the demands."""

import statistics
from collections import defaultdict

from fairmesh.errors import assume, printable, quote, quote_some
from fairmesh.importers.topologies.topology import Demand, Topology
from fairmesh.importers.topologies.units import BITS, Rate, Unit


def fill_capacities(topology: Topology, given: Rate | None) -> None:
    missing = [link for link in topology.links if link.capacity is None]
    if given:
        for link in missing:
            link.capacity, link.unit = given
    unit = _convert_units(topology)
    suffix = f" {printable(unit.name)}" if unit else ""
    known = [link.capacity for link in topology.links if link.capacity]
    default = statistics.median_low(known) if known else 1.0
    guessed = defaultdict(list)
    for link in missing:
        if link.capacity:
            rule = f"{link.capacity:g}{suffix}"
        elif link.estimate:
            link.capacity, rule = link.estimate, topology.estimate_source
        else:
            link.capacity = default
            rule = f"{default:g}{suffix}" + (", the median of the others" if known else "")
        guessed[rule].append(link.name)
    for rule, names in guessed.items():
        assume(
            f"{len(names):,} of {len(topology.links):,} links have no installed capacity, "
            f"and get {rule}: {quote_some(names)}."
        )


def _convert_units(topology: Topology) -> Unit | None:
    """Convert all rates to the unit of the files' headings if those agree, or else to bit/s."""
    links = [link for link in topology.links if link.capacity or link.estimate]
    demands = [demand for demand in topology.demands if demand.amount]
    units = {item.unit for items in (links, demands) for item in items if item.unit}
    if not units:
        return None
    common = _agreed_unit(units) or BITS
    if sizes := {f"{quote(u.name)} is {u.bits:,.15g} bit/s" for u in units if u.bits != 1}:
        assume(f"{'; '.join(sorted(sizes))}.")
    assume(f"Rates in the instance are in {printable(common.name)}.")
    for what, items in (("Capacities", links), ("Demands", demands)):
        default = _agreed_unit({item.unit for item in items if item.unit}) or common
        if not all(item.unit for item in items):
            assume(
                f"{what} with no unit are in {printable(default.name)}. "
                "If they are not, add their unit."
            )
        for item in items:
            factor = (item.unit or default).bits / common.bits
            if isinstance(item, Demand):
                item.amount *= factor
            elif item.capacity:
                item.capacity *= factor
            elif item.estimate:
                item.estimate *= factor
    return common


def _agreed_unit(units: set[Unit]) -> Unit | None:
    """The unit of a heading, if all the units are of one size."""
    agree = len({unit.bits for unit in units}) == 1
    return min((unit for unit in units if unit.in_heading), default=None) if agree else None
