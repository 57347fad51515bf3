"""Host files: a plain list, or TOML."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from fairmesh.errors import InputError, errors_in, quote, require_count
from fairmesh.files import PathLike
from fairmesh.reading.documents import describe, require_keys, require_version, tidy_keys
from fairmesh.reading.syntax import parse_toml
from fairmesh.reading.text import read_text
from fairmesh.reading.words import split_words

FORMAT_VERSION = 1
HOSTS_MAX = SLOTS_MAX = 100_000
TEXT_CHARACTERS_MAX = 4096  # As for a path. A shared setting is read again for each host.
BRACKETS_MAX = 100  # In a pattern. fnmatch searches to the end from each that is not closed.

HostSource = PathLike | Sequence[str | Mapping[str, Any]]

_SHARED_KEYS = ("slots", "python", "ports", "ssh_config")  # These may stand above all hosts.
_OWN_KEYS = ("address", "agents", "resources")
_NAME = re.compile(r"(ssh://)?[\w\[:][\w.@:%+\[\]-]*")  # Nothing that ssh could take for an option.
_ADDRESS = re.compile(r"\w[\w.-]*|[\da-fA-F.]*:[\da-fA-F.]*:[\da-fA-F:.]*(%[\w.-]+)?")
_TOML_LINE = re.compile(r"^[^\S\n]*+(\[\[|\[\w+\]\s*$|\w++\s*+=)", re.MULTILINE)


class Login(NamedTuple):
    user: str  # With its @, or empty.
    machine: str
    port: str | None


@dataclass(frozen=True)
class Host:
    name: str
    slots: int | None = None
    python: str | None = None
    ports: range | None = None
    ssh_config: str | None = None
    address: str | None = None
    agents: tuple[str, ...] = ()  # Patterns for the agents pinned here,
    resources: tuple[str, ...] = ()  # and for resources, all of whose agents are.

    @property
    def login(self) -> Login:
        """The parts of its name, as ssh reads them."""
        user, at, place = self.name.removeprefix("ssh://").rpartition("@")
        found = re.fullmatch(r"(?:\[(.+)\]|([^:]+))(?::(\d+))?", place)
        machine, port = (found[1] or found[2], found[3]) if found else (place, None)
        if self.name.startswith("ssh://"):
            user, machine = unquote(user), machine.replace("%25", "%")
        return Login(user + at, machine, port)


def read_hosts(source: HostSource) -> list[Host]:
    """From a file, or from a list of names and of tables such as a file holds."""
    if not isinstance(source, str | os.PathLike):
        return _from_tables({"host": source}, Path())
    with errors_in(source):
        text, folder = read_text(source), Path(source).parent
        if _TOML_LINE.search(text):
            return _from_tables(tidy_keys(parse_toml(text), "the host file"), folder)
        return _from_list(text, folder)


def _from_tables(document: Mapping[str, Any], folder: Path) -> list[Host]:
    require_version({"version": 1, **document}, "host file", FORMAT_VERSION)
    require_keys(document, "the host file", [], ["version", "host", *_SHARED_KEYS])
    entries = document.get("host", [])
    if not isinstance(entries, list | tuple):
        raise InputError(f'"host" is {describe(entries)}. Start each host with [[host]].')
    shared = {key: document[key] for key in _SHARED_KEYS if key in document}
    hosts: dict[str, Host] = {}
    for number, entry in enumerate(entries, 1):
        with errors_in(f"host {number}"):
            own = {"name": entry} if isinstance(entry, str) else tidy_keys(entry, "it")
            host = _parse_host({**shared, **own}, folder)
            if hosts.setdefault(host.name, host) is not host:
                raise InputError(f"{quote(host.name)} is listed twice. Give it more slots instead.")
    return _require_some(hosts)


def _from_list(text: str, folder: Path) -> list[Host]:
    """A name that is repeated gains slots, as in the node lists of batch systems."""
    hosts: dict[str, Host] = {}
    for number, line in enumerate(text.splitlines(), 1):
        with errors_in(f"line {number}"):
            if not (entry := _parse_line(line)):
                continue
            host = _parse_host(entry, folder)
            if earlier := hosts.get(host.name):
                if replace(earlier, slots=None) != replace(host, slots=None):
                    raise InputError(f"{quote(host.name)} had other settings above. Keep one line.")
                host = replace(host, slots=(earlier.slots or 1) + (host.slots or 1))
            hosts[host.name] = host
    return _require_some(hosts)


def _parse_line(line: str) -> dict[str, Any]:
    words = split_words(re.sub(r" ?= ?", "=", " ".join(line.split())))
    entry: dict[str, Any] = {"name": words[0]} if words else {}
    for word in words[1:]:
        key, equals, value = word.partition("=")
        if not equals or key.lower() in entry:
            raise InputError(
                f"cannot tell what {quote(word)} means. Write one host on each line, "
                "and after it settings such as slots=4. Start a title or a remark with #."
            )
        entry[key.lower()] = value.split(",") if key.lower() in ("agents", "resources") else value
    return entry


def _parse_host(entry: Mapping[str, Any], folder: Path) -> Host:
    require_keys(entry, "it", ["name"], [*_SHARED_KEYS, *_OWN_KEYS])
    name, address, config = (_text(entry, key) for key in ("name", "address", "ssh_config"))
    if not name or not _NAME.fullmatch(name):
        raise InputError(f"{quote(name or '')} is no host name. Write it as you would for ssh.")
    if name.count(":") == 1 and not name.startswith("ssh://"):
        raise InputError(
            f"the colon in {quote(name)} could give slots or a port. "
            "Write NAME slots=N, or ssh://NAME:PORT."
        )
    if address is not None and (not _ADDRESS.fullmatch(address) or address in ("0.0.0.0", "::")):
        raise InputError(
            f'"address" is {quote(address)}. Give the IP address or name by which other hosts '
            'reach this one, and any port under "ports".'
        )
    slots = entry.get("slots")
    if slots is not None:
        slots = int(slots) if isinstance(slots, str) and re.fullmatch(r"\d{1,9}", slots) else slots
        require_count('"slots"', slots, 1, SLOTS_MAX)
    return Host(
        name,
        slots,
        _text(entry, "python"),
        _ports(entry["ports"]) if "ports" in entry else None,
        config and str(folder / os.path.expanduser(config)),  # noqa: PTH111 (Path's can raise)
        address,
        *(_patterns(entry, key) for key in ("agents", "resources")),
    )


def _text(entry: Mapping[str, Any], key: str) -> str | None:
    value = entry.get(key)
    if value is not None and not (isinstance(value, str) and value.strip() and value.isprintable()):
        raise InputError(f"{quote(key)} is {describe(value)}. Make it one line of text.")
    if value and len(value) > TEXT_CHARACTERS_MAX:
        raise InputError(f"{quote(key)} has over {TEXT_CHARACTERS_MAX:,} characters. Shorten it.")
    return value and value.strip()


def _ports(given: object) -> range:
    words = given if isinstance(given, list | tuple) else [given]
    text = "-".join(str(word) if _could_be_port(word) else "?" for word in words)
    found = re.fullmatch(r"\s*(\d{1,5})(?:\s*[-–:]\s*(\d{1,5}))?\s*", text)
    ports = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
    if not ports or ports[0] < 1 or ports[-1] > 65535:
        raise InputError('"ports" is no range of ports from 1 to 65535. Write it as "7470-7499".')
    return ports


def _could_be_port(word: object) -> bool:
    if type(word) is str:
        return len(word) <= TEXT_CHARACTERS_MAX
    return type(word) is int and abs(word) <= 65535


def _patterns(entry: Mapping[str, Any], key: str) -> tuple[str, ...]:
    patterns = entry.get(key, ())
    if not isinstance(patterns, list | tuple) or not all(isinstance(p, str) for p in patterns):
        raise InputError(f'{quote(key)} is not a list of names. Write it as ["a", "north-*"].')
    for pattern in patterns:
        if pattern.count("[") > BRACKETS_MAX:
            raise InputError(
                f"{quote(pattern)} has over {BRACKETS_MAX} brackets. Shorten it with *."
            )
    return tuple(patterns)


def _require_some(hosts: Mapping[str, Host]) -> list[Host]:
    if not hosts:
        raise InputError("no host is listed. Add one.")
    require_count("the number of hosts", len(hosts), 1, HOSTS_MAX)
    return list(hosts.values())
