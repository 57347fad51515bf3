"""Fault plans: reading and checking them, and finding the agents that each fault targets."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap
from random import Random
from typing import Any, get_args

import numpy as np
from msgspec.structs import replace

from fairmesh.errors import InputError, errors_in, quote, require_count, suggest
from fairmesh.files import PathLike
from fairmesh.problem.instance import Instance
from fairmesh.reading.documents import as_float, describe, require_keys, require_version, tidy_keys
from fairmesh.reading.syntax import parse_toml
from fairmesh.reading.text import read_text
from fairmesh_protocol.arrays import Ints
from fairmesh_runtime.faults.kinds import Direction, Fault, Kind

FORMAT_VERSION = 1
FAULTS_MAX = 10_000
SECONDS_MAX = 3600
RUN_KINDS = [kind for kind in Kind if kind is not Kind.SCRAMBLE]

Entries = Sequence[Mapping[str, Any]]
PlanSource = PathLike | Entries | Mapping[str, Any]

_COMMON_KEYS = ("agents", "fraction", "seed", "round", "time")
# Each kind's other keys, with their defaults.
_SETTINGS: dict[Kind, dict[str, Any]] = {kind: {} for kind in Kind} | {
    Kind.RESTART: {"duration": 1.0},
    Kind.PAUSE: {"duration": 1.0},
    Kind.PARTITION: {"duration": math.inf, "direction": "both"},
    Kind.DELAY: {"duration": math.inf, "latency": 0.05, "jitter": 0.0},
}


@dataclass(frozen=True)
class Plan:
    faults: Sequence[Fault] = ()
    targets: Sequence[Ints] = ()  # The agents that each fault is aimed at.

    def target_groups(self, agent_count: int) -> Ints:
        """A label for each agent, the same for agents that the same faults are aimed at."""
        labels = np.zeros(agent_count, np.int64)
        for agents in self.targets:
            labels[agents] = labels.max() + 1 + np.unique(labels[agents], return_inverse=True)[1]
        return labels

    def for_blocks(self, homes: Ints) -> list[Fault]:
        """The faults, each with the blocks that run its targets."""
        return [
            replace(fault, blocks=frozenset(homes[agents].tolist()))
            for fault, agents in zip(self.faults, self.targets, strict=True)
        ]


def read_plan(source: PlanSource | None, instance: Instance, serving: bool = False) -> Plan:
    """From a TOML file, from what one holds, or from a plain list of faults."""
    if source is None:
        return Plan()
    kinds = list(Kind) if serving else RUN_KINDS
    if not isinstance(source, str | os.PathLike):
        return _parse_plan(
            source if isinstance(source, Mapping) else {"fault": source}, instance, kinds
        )
    with errors_in(source):
        return _parse_plan(parse_toml(read_text(source)), instance, kinds)


def to_toml(entries: Entries) -> str:
    def line(key: str, value: object) -> str:
        return f"{key} = {json.dumps(value, ensure_ascii=False)}\n"

    return "\n".join("[[fault]]\n" + "".join(starmap(line, entry.items())) for entry in entries)


def _parse_plan(document: Mapping[str, Any], instance: Instance, kinds: Sequence[Kind]) -> Plan:
    document = tidy_keys(document, "the plan")
    require_version({"version": 1, **document}, "plan", FORMAT_VERSION)
    require_keys(document, "the plan", [], ["version", "fault"])
    entries = document.get("fault", [])
    if not isinstance(entries, list | tuple):
        raise InputError(f'"fault" is {describe(entries)}. Start each fault with [[fault]].')
    require_count("the number of faults", len(entries), 0, FAULTS_MAX)
    ids = {agent: number for number, agent in enumerate(instance.agents)}
    faults, targets = [], []
    for number, entry in enumerate(entries):
        with errors_in(f"fault {number + 1}"):
            fields = tidy_keys(entry, "it")
            faults.append(_parse_fault(number, fields, kinds))
            targets.append(_targets(fields, ids, faults[-1].seed))
    return Plan(faults, targets)


def _parse_fault(number: int, entry: Mapping[str, Any], kinds: Sequence[Kind]) -> Fault:
    kind = Kind(_choice(entry, "kind", kinds))
    settings = _SETTINGS[kind].copy()
    require_keys(entry, f"a {kind}", ["kind"], [*_COMMON_KEYS, *settings])
    for key in settings.keys() & entry.keys():
        is_word = key == "direction"
        settings[key] = (
            _choice(entry, key, get_args(Direction)) if is_word else _seconds(entry, key)
        )
    if "time" in entry and "round" in entry:
        raise InputError('it has both a "round" and a "time". Keep one.')
    if "time" in entry:
        settings["time"] = _seconds(entry, "time")
    else:
        require_count('"round"', entry.get("round", 1), 1, 2**31)
        settings["round"] = int(entry.get("round", 1))
    require_count('"seed"', entry.get("seed", number), 0, 2**63 - 1)
    return Fault(number=number, kind=kind, seed=int(entry.get("seed", number)), **settings)


def _targets(entry: Mapping[str, Any], ids: Mapping[str, int], seed: int) -> Ints:
    if ("agents" in entry) == ("fraction" in entry):
        raise InputError('it needs either "agents" or a "fraction" of them. Give one of the two.')
    if "fraction" in entry:
        if not 0 < (fraction := as_float(entry["fraction"])) <= 1:
            raise InputError(f'"fraction" is {describe(entry["fraction"])}. Use above 0, up to 1.')
        return np.sort(Random(seed).sample(range(len(ids)), max(round(fraction * len(ids)), 1)))
    names = entry["agents"]
    if not (names and isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)):
        raise InputError('"agents" is not a list of names. Write it as ["a", "b"].')
    for name in names:
        if name not in ids:
            raise InputError(f"the instance has no agent {quote(name)}. {suggest(name, ids)}")
    return np.unique([ids[name] for name in names])


def _choice(entry: Mapping[str, Any], key: str, choices: Sequence[str]) -> str:
    word = entry.get(key)
    if not isinstance(word, str) or word.strip().lower() not in choices:
        found = describe(word) if key in entry else "missing"
        raise InputError(f"{quote(key)} is {found}. Use one of {', '.join(choices)}.")
    return word.strip().lower()


def _seconds(entry: Mapping[str, Any], key: str) -> float:
    if not 0 <= (seconds := as_float(entry[key])) <= SECONDS_MAX:
        raise InputError(f"{quote(key)} is {describe(entry[key])}. Use 0 to {SECONDS_MAX} seconds.")
    return seconds
