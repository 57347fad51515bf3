"""The two-tier sensor network of the paper's section 2, built on given positions."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fairmesh.errors import InputError, assume, errors_in, quote, require_count, warn_left_out
from fairmesh.files import PathLike
from fairmesh.importers.positions import sphere
from fairmesh.importers.positions.clustering import centres, cluster
from fairmesh.importers.positions.origins import join_sites, separate_sites
from fairmesh.importers.positions.points import COORDINATES, Points, read_points
from fairmesh.problem.instance import Instance
from fairmesh.reading.documents import require_positive
from fairmesh.reading.names import Namer
from fairmesh_protocol.arrays import Floats, Ints, Ragged, positions_by_label
from fairmesh_protocol.limits import COEFFICIENTS_MAX

SENSORS_PER_RELAY = 4
USUAL_LINKS = 3
USUAL_BATTERY = 1000.0
NEIGHBOURS_SENSED = 3  # By the typical sensor, when no range is given.
LENIENCY = 1 + 1e-9  # A node exactly at the range is within it, whatever the rounding.

_BATTERY = r"battery battery_(capacity|energy|size|m_?ah|wh|j) energy"


def sensors(
    path: PathLike,
    *,
    relays: int | PathLike | None = None,
    areas: int | PathLike | None = None,
    radio_range: float | None = None,
    sensing_range: float | None = None,
    links: int | None = None,
    battery: float = USUAL_BATTERY,
    relay_battery: float | None = None,
    columns: Sequence[str] | None = None,
    coordinates: str | None = None,
) -> Instance:
    """An agent is the link from a sensor to a relay, and ω is the network's lifetime."""
    for name, amount in (
        ("the radio range", radio_range),
        ("the sensing range", sensing_range),
        ("the battery", battery),
        ("a relay's battery", relay_battery),
    ):
        if amount is not None:
            require_positive(name, amount)
    if coordinates not in (None, *COORDINATES):
        raise InputError(
            f"there are no coordinates {quote(str(coordinates))}. Use {', '.join(COORDINATES)}."
        )
    everywhere = read_points(path, columns, coordinates)
    given_relays = _read_places(everywhere, "relay", relays, coordinates)
    given_areas = _read_places(everywhere, "area", areas, coordinates)

    def build(nodes: Points, site: str | None) -> Instance:
        nodes, marked = _part_relays(nodes)
        batteries = nodes.amounts(_BATTERY, battery)
        usual_count = math.ceil(len(nodes.names) / SENSORS_PER_RELAY)
        chosen_relays = marked if given_relays is None else given_relays
        masts = _places(nodes, site, "relay", chosen_relays, usual_count)
        spots = _places(nodes, site, "area", given_areas, None)
        mast_battery = relay_battery or SENSORS_PER_RELAY * float(np.median(batteries))
        reach, lengths, usual_range = _radio_links(nodes, masts, radio_range, links)
        watchers = _watchers(nodes, spots, sensing_range)
        mast_batteries = masts.amounts(_BATTERY, mast_battery)
        rates = spots.amounts("rate demand", 1)
        assume(
            f"Unless a column says otherwise, a sensor's battery holds {battery:g} and a relay's "
            f"{mast_battery:g}. Sending a unit of data over a distance d takes "
            f"1 + (d / {usual_range:.4g})², and relaying it takes 1."
        )
        costs = 1 + (lengths / usual_range) ** 2
        return _assemble(
            nodes, masts, spots, reach, watchers, costs, batteries, mast_batteries, rates
        )

    with errors_in(path):
        sites = separate_sites(everywhere)
        instance = join_sites(sites, build) if sites else build(everywhere, None)
    assume("ω is the lifetime: for how many periods every area can send its unit of data.")
    return instance


def _part_relays(nodes: Points) -> tuple[Points, Points | None]:
    """A column such as "role" may mark some nodes as relays."""
    for column in nodes.sheet.find("role kind (node_)?type") if nodes.sheet else ():
        assert nodes.sheet is not None
        words = [word.lower() for word in nodes.sheet.texts(column)]
        marked = np.isin(words, ["relay", "gateway", "router"])
        if marked.any() and not marked.all():
            assume(f"Column {nodes.sheet.title(column)} marks {marked.sum():,} nodes as relays.")
            return nodes.only(~marked), nodes.only(marked)
    return nodes, None


def _read_places(
    nodes: Points, noun: str, given: int | PathLike | None, coordinates: str | None
) -> int | Points | None:
    """A number of relays or areas, or those of a file, in the sensors' kind of coordinates."""
    if given is None:
        return None
    if not isinstance(given, str | os.PathLike):
        require_count(f"the number of {noun}s", given, 1, COEFFICIENTS_MAX)
        return given
    places = read_points(given, None, None if nodes.geographic else "planar", coordinates)
    if places.geographic != nodes.geographic:
        with errors_in(given):
            raise InputError("the sensors are in degrees. Call these columns lat and lon.")
    return places


def _places(
    nodes: Points, site: str | None, noun: str, given: int | Points | None, usual: int | None
) -> Points:
    """Relays or areas: as given, at the centres of clusters, or else at every sensor."""
    if isinstance(given, Points):
        if site is not None and site not in given.sites:
            raise InputError(
                f"no {noun} is listed for it. Give the {noun}s as JSON that is nested by the "
                "same sites, or give their number."
            )
        return given if site is None else given.in_site(site)
    places, firsts = np.unique(nodes.in_space, axis=0, return_index=True)
    if given is None and usual is None:
        assume(f"There is an {noun} at each of the {len(places):,} places that have a sensor.")
        return Points([nodes.names[n] for n in firsts], nodes.at[firsts], nodes.geographic)
    clusters = cluster(places, min(given or usual or 1, len(places)))
    at = centres(clusters, nodes.at[firsts], nodes.geographic)
    assume(f"There are {len(at):,} {noun}s, each in the middle of a cluster of sensors.")
    prefix = "" if site is None else f"{site}/"
    return Points([f"{prefix}{n + 1}" for n in range(len(at))], at, nodes.geographic)


def _distances(start: Floats, targets: Floats, rank: int) -> Floats:
    """From each start to its `rank`-th nearest target, or to its furthest if there are fewer."""
    return np.asarray(KDTree(targets).query(start, [min(rank, len(targets))])[0]).ravel()


def _within(start: Floats, targets: Floats, ranges: Floats, flag: str) -> Ragged:
    tree = KDTree(targets)
    counts = tree.query_ball_point(start, ranges * LENIENCY, return_length=True)
    if np.sum(counts) > COEFFICIENTS_MAX / 4:
        raise InputError(f"too many nodes are in range of each other. Lower {flag}.")
    found = tree.query_ball_point(start, ranges * LENIENCY, return_sorted=True)
    items = np.array([item for some in found for item in some], np.int64)
    return Ragged.from_sizes(np.array([len(some) for some in found]), items)


def _radio_links(
    nodes: Points, masts: Points, given: float | None, most: int | None
) -> tuple[Ragged, Floats, float]:
    """Each sensor's relays, the length of each link, and the range."""
    here, there = nodes.in_space, masts.in_space
    choice = 1.5 * np.median(_distances(here, there, 2))
    usual = given or float(max(_distances(here, there, 1).max(), choice)) or 1.0
    ranges = nodes.amounts("range (radio|tx|comm)_range", usual)
    if most is not None or given is None:
        most = USUAL_LINKS if most is None else most
        require_count("the number of links", most, 1, 2**31)
        ranges = np.minimum(ranges, _distances(here, there, most))
    which = f"its {most} nearest relays" if most else "every relay"
    why = "" if given else ", which leaves none out of reach and gives most a choice"
    assume(f"A sensor links to {which} within {usual:.4g}{why}.")
    reach = _within(here, there, ranges, "--radio-range")
    return reach, np.linalg.norm(here[reach.row_of] - there[reach.items], axis=1), usual


def _watchers(nodes: Points, spots: Points, given: float | None) -> Ragged:
    here, there = nodes.in_space, spots.in_space
    places = np.unique(here, axis=0)
    typical = np.median(_distances(places, places, NEIGHBOURS_SENSED + 1))
    usual = given or float(max(_distances(there, here, 1).max(), typical)) or 1.0
    why = "" if given else ", which leaves none unwatched and lets most have several watchers"
    assume(f"A sensor watches every area within {usual:.4g}{why}.")
    seen = _within(here, there, nodes.amounts("sensing_range", usual), "--sensing-range")
    return Ragged.from_pairs(seen.items, seen.row_of, len(there))


def _assemble(
    nodes: Points,
    masts: Points,
    spots: Points,
    reach: Ragged,
    watchers: Ragged,
    costs: Floats,
    batteries: Floats,
    mast_batteries: Floats,
    rates: Floats,
) -> Instance:
    name = Namer()
    ends = zip(reach.row_of.tolist(), reach.items.tolist(), strict=True)
    agents = [name(f"{nodes.names[sensor]} > relay {masts.names[relay]}") for sensor, relay in ends]

    def row(scale: str, amount: float, links: Ints, factors: Floats) -> dict[str, Any]:
        return {scale: float(amount), "agents": {agents[v]: float(factors[v]) for v in links}}

    ones = np.ones(len(agents))
    resources = {
        f"{noun} {points.names[n]}": row("capacity", limits[n], links, factors)
        for noun, points, limits, owners, factors in (
            ("sensor", nodes, batteries, reach.row_of, costs),
            ("relay", masts, mast_batteries, reach.items, ones),
        )
        for n, links in positions_by_label(owners).items()
    }
    feeds = [reach.slots(watchers[area]) for area in range(len(watchers))]
    parties = {
        f"area {spots.names[area]}": row("demand", rates[area], links, ones)
        for area, links in enumerate(feeds)
        if len(links)
    }
    warn_left_out(
        "sensors that are out of reach of every relay", nodes.only(reach.sizes == 0).names
    )
    unwatched = [area for area, links in zip(spots.names, feeds, strict=True) if not len(links)]
    warn_left_out("areas that no connected sensor watches, whose lifetime would be 0", unwatched)
    if not parties:
        raise InputError("no area has a sensor that reaches a relay. Raise the ranges.")
    ends_at = np.vstack([nodes.at[reach.row_of, :2], masts.at[reach.items, :2]])
    start, end = np.split(sphere.unwrapped(ends_at) if nodes.geographic else ends_at, 2)
    # A third of the way along, so that sensors that share a place do not hide each other's links.
    at = (2 * start + end) / 3
    return Instance(resources, parties, dict(zip(agents, at.tolist(), strict=True)))
