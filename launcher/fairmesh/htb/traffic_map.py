"""The file that says which traffic is each agent's. docs/enforcing.md describes it."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from ipaddress import ip_network
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

from fairmesh.errors import InputError, errors_in, quote, suggest
from fairmesh.files import PathLike
from fairmesh.htb.matches import HEADER_BYTES, PROTOCOLS, Match, Network, Traffic
from fairmesh.reading.documents import describe, require_keys, require_version, tidy_keys
from fairmesh.reading.syntax import parse_toml
from fairmesh.reading.text import read_text

FORMAT_VERSION = 1
AGENTS_MAX = 1000  # On one interface, where each packet is compared with each in turn.
UNITS = {"bit/s": 1.0, "kbit/s": 1e3, "Mbit/s": 1e6, "Gbit/s": 1e9}


class Entry(NamedTuple):
    agent: str
    device: str | None  # None for whichever reads the file.
    interface: str
    matches: list[Match]


class TrafficMap(NamedTuple):
    unit: float  # The bits per second of a value of 1.
    entries: list[Entry]

    @classmethod
    def load(cls, path: PathLike) -> "TrafficMap":
        with errors_in(path):
            fields = tidy_keys(parse_toml(read_text(path)), "the file")
            require_version(fields, "traffic map", FORMAT_VERSION)
            require_keys(fields, "the file", ["version", "unit", "agents"], [])
            unit = fields["unit"]
            if not (isinstance(unit, str) and unit.strip() in UNITS):
                raise InputError(f"the unit is {describe(unit)}. Use one of {', '.join(UNITS)}.")
            agents = _table(fields["agents"], '"agents"')
            entries = [_entry(agent, given) for agent, given in agents.items()]
            _require_apart(entries)
            return cls(UNITS[unit.strip()], entries)


def _table(value: object, place: str) -> Mapping[str, Any]:
    if not (isinstance(value, dict) and value):
        raise InputError(f"{place} has no settings. Start each agent with a line [agents.NAME].")
    return value


def _entry(agent: str, given: object) -> Entry:
    place = f"agent {quote(agent)}"
    fields = tidy_keys(_table(given, place), place)
    if any(isinstance(value, dict) for value in fields.values()):
        raise InputError(f'{place} has a table in it. Quote a name with a dot: [agents."a.b"].')
    require_keys(fields, place, ["interface"], ["device", *Traffic._fields])
    with errors_in(place):
        interface = _text(fields, "interface") or ""
        if not re.fullmatch(r"[^\s/:\0]+", interface) or len(interface.encode()) > 15:
            raise InputError(f"no interface can be called {quote(interface)}. See `ip link`.")
        return Entry(agent, _text(fields, "device"), interface, _traffic(fields).matches())


def _traffic(fields: Mapping[str, Any]) -> Traffic:
    source, destination = _network(fields, "source"), _network(fields, "destination")
    if source and destination and source.version != destination.version:
        raise InputError("one address is IPv4 and the other IPv6. Use one kind.")
    protocol = (_text(fields, "protocol") or "").lower() or None
    if protocol and protocol not in PROTOCOLS:
        remedy = suggest(protocol, PROTOCOLS, 'Use "tcp" or "udp", or leave it out.')
        raise InputError(f"the protocol is {quote(protocol)}. {remedy}")
    ports = _port(fields, "source_port"), _port(fields, "destination_port")
    if any(ports) and not protocol:
        raise InputError('a port needs a protocol. Add protocol = "tcp" or "udp".')
    return Traffic(source, destination, protocol, *ports)


def _text(fields: Mapping[str, Any], key: str) -> str | None:
    if key not in fields:
        return None
    if not (isinstance(text := fields[key], str) and text.strip()):
        raise InputError(f"the {key} is {describe(text)}. Give it a value, in quotation marks.")
    return text.strip()


def _network(fields: Mapping[str, Any], key: str) -> Network | None:
    text = _text(fields, key)
    try:
        return None if text is None else ip_network(text)
    except ValueError:
        raise InputError(
            f"the {key} is {describe(text)}. Give an address such as 192.0.2.7, "
            "or a network such as 192.0.2.0/24."
        ) from None


def _port(fields: Mapping[str, Any], key: str) -> int | None:
    port = fields.get(key)
    if port is not None and not (type(port) is int and 1 <= port <= 65535):
        raise InputError(f"the {key} is {describe(port)}. Make it a number from 1 to 65535.")
    return port


def _require_apart(entries: list[Entry]) -> None:
    """A packet that two agents match would be charged to whichever filter came first."""
    by_interface = defaultdict(list)
    for entry in entries:
        by_interface[entry.interface].append(entry)
    for interface, group in by_interface.items():
        counts = Counter(entry.device for entry in group)
        if (count := counts.pop(None, 0) + max(counts.values(), default=0)) > AGENTS_MAX:
            raise InputError(
                f"{quote(interface)} has {count:,} agents, and takes {AGENTS_MAX:,}. "
                "Spread them over more interfaces."
            )
        if pair := _find_overlap(group):
            one, other = (quote(group[number].agent) for number in sorted(pair))
            raise InputError(
                f"some packets on {quote(interface)} would count for both {one} and {other}. "
                "Tell them apart by an address or a port."
            )


def _find_overlap(entries: list[Entry]) -> tuple[int, int] | None:
    """Two entries whose matches agree on every bit that both masks have. The device adds bits."""
    devices: dict[str | None, int] = {}
    by_mask = defaultdict(list)
    for number, entry in enumerate(entries):
        device = devices.setdefault(entry.device, len(devices))
        device_mask = 0 if entry.device is None else -1
        for match in entry.matches:
            value = (device << 16 | match.ethertype) << 8 * HEADER_BYTES | match.value
            mask = (device_mask << 16 | 0xFFFF) << 8 * HEADER_BYTES | match.mask
            by_mask[mask].append((value, number))
    for mask, other_mask in combinations_with_replacement(by_mask, 2):
        shared = mask & other_mask
        first = {value & shared: number for value, number in reversed(by_mask[mask])}
        for value, number in by_mask[other_mask]:
            if (twin := first.get(value & shared, number)) != number:
                return twin, number
    return None
