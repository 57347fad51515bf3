"""Giving every link a capacity, in the same unit as the demands."""

import statistics
from collections import defaultdict
from collections.abc import Sequence

from fairmesh.errors import assume, printable, quote, quote_some
from fairmesh.importers.topologies.topology import Demand, Link, Topology
from fairmesh.importers.topologies.units import BITS, Rate, Unit


def settle_capacities(topology: Topology, given: Rate | None) -> None:
    missing = [link for link in topology.links if link.capacity is None]
    if given:
        for link in missing:
            link.capacity, link.unit = given
    unit = _convert(topology)
    suffix = f" {printable(unit.name)}" if unit else ""
    known = [link.capacity for link in topology.links if link.capacity]
    usual = statistics.median_low(known) if known else 1.0
    guessed = defaultdict(list)
    for link in missing:
        if link.capacity:
            rule = f"{link.capacity:g}{suffix}"
        elif link.estimate:
            link.capacity, rule = link.estimate, topology.estimates
        else:
            link.capacity = usual
            rule = f"{usual:g}{suffix}" + (", the median of the others" if known else "")
        guessed[rule].append(str(link.name))
    for rule, names in guessed.items():
        assume(
            f"{len(names):,} of {len(topology.links):,} links have no installed capacity, "
            f"and get {rule}: {quote_some(names)}."
        )


def _convert(topology: Topology) -> Unit | None:
    """To the unit of the files' columns if they agree on one, and otherwise to bit/s."""
    links = [link for link in topology.links if link.capacity or link.estimate]
    demands = [demand for demand in topology.demands if demand.amount]
    if not (units := _units([*links, *demands])):
        return None
    common = _shared(units) or BITS
    if sizes := {f"{quote(u.name)} is {u.bits:,.15g} bit/s" for u in units if u.bits != 1}:
        assume(f"{'; '.join(sorted(sizes))}.")
    assume(f"Rates in the instance are in {printable(common.name)}.")
    for what, items in (("Capacities", links), ("Demands", demands)):
        usual = _shared(_units(items)) or common
        if not all(item.unit for item in items):
            assume(
                f"{what} with no unit are in {printable(usual.name)}. "
                "If they are not, add their unit."
            )
        for item in items:
            factor = (item.unit or usual).bits / common.bits
            if isinstance(item, Demand):
                item.amount *= factor
            elif item.capacity:
                item.capacity *= factor
            elif item.estimate:
                item.estimate *= factor
    return common


def _units(items: Sequence[Link | Demand]) -> list[Unit]:
    return sorted({item.unit for item in items if item.unit})


def _shared(units: Sequence[Unit]) -> Unit | None:
    agree = len({unit.bits for unit in units}) == 1
    return next((unit for unit in units if unit.shared), None) if agree else None
