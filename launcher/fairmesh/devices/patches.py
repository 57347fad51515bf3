"""From a Merge Patch to writes in a device's rows, which are only a part of the instance."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any
from uuid import uuid4

from msgspec.structs import replace

from fairmesh.errors import NAMES_SHOWN, InputError, quote, quote_some, suggest
from fairmesh.problem.table import PARTIES, RESOURCES, RowKind, RowSpec
from fairmesh.reading.documents import tidy_keys
from fairmesh.serving.excerpt import row_changes
from fairmesh.serving.patches import Revision
from fairmesh_protocol.limits import COEFFICIENT_MAX, COEFFICIENT_MIN
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.replica import Replica
from fairmesh_protocol.replication.row_state import (
    Agent,
    Entry,
    RowState,
    Setting,
    Stamp,
    Standing,
    Write,
)
from fairmesh_protocol.service.rows import PARTY, RESOURCE, Key

KINDS = {RESOURCE: RESOURCES, PARTY: PARTIES}
_CODES = {kind.rows: code for code, kind in KINDS.items()}
_ELSEWHERE = uuid4().hex  # A resource, a party and an agent that stand for all that is left out.


def describe_row(origin: Origin, row: RowState) -> dict[str, Any]:
    """As in an instance file, with null for a number that the device does not know."""
    limit = row.settings.get("limit")
    return {
        KINDS[row.kind].scale: row.settings.get("scale"),
        **({} if limit is None else {"limit": limit}),
        "agents": {v.name: origin.coefficient(row.key, entry) for v, entry in row.members.items()},
    }


def named_rows(patch: object) -> dict[Key, Collection[str]]:
    """With the agents that it names in each. It leaves most mistakes for `apply_patch` to find."""
    named: dict[Key, Collection[str]] = {}
    for (section, name), change in row_changes(tidy_keys(patch, "the patch")):
        if isinstance(name, str) and name:
            key = _CODES[section], name
            fields = tidy_keys(change, describe_key(key)) if isinstance(change, Mapping) else {}
            agents = fields["agents"] if isinstance(fields.get("agents"), Mapping) else ()
            named[key] = [agent for agent in agents if isinstance(agent, str)]
            for text in (name, *named[key]):
                if text != text.encode(errors="replace").decode():
                    raise InputError(f"the name {quote(text)} is not valid Unicode. Correct it.")
    return named


def apply_patch(
    replica: Replica, patch: object, unsure: Collection[int] = ()
) -> tuple[list[RowState], list[str]]:
    """The rows as it leaves them, and what in it looks like a typo. The replica is not changed.

    `unsure` are the devices that may be in a row of the patch without our knowing.
    """
    named = named_rows(patch)
    rows = {key: replica.row(key) for key in named}
    for key, agents in named.items():
        if not (agents or rows[key].has_member_on(replica.id)):
            raise _not_ours(replica, key)
    placed = tidy_keys(patch, "the patch").get("positions")
    names = {name for agents in named.values() for name in agents}
    names.update(placed if isinstance(placed, Mapping) else ())
    touched: dict[str, dict[Key, RowState]] = {name: {} for name in names}
    for key, row in rows.items():
        for name in row.by_name:
            touched.setdefault(name, {})[key] = row
    homes = {name: replica.home_of(name, its_rows) for name, its_rows in touched.items()}
    before = _excerpt(replica, rows, touched, homes)
    after, stamp, written = before.patched(patch), replica.stamp(), []
    for (section, name), change in row_changes(after.patch):
        row, spec = rows[_CODES[section], name], after.row(section, name)
        new = row.written(_writes(replica, homes, row, change, spec, stamp))
        if not (row.has_member_on(replica.id) or new.has_member_on(replica.id)):
            raise _not_ours(replica, row.key)
        if unsure and row.kind == RESOURCE and not row.entries and "capacity" not in (change or ()):
            raise _may_be_taken(replica, row.key, unsure)
        written.append(new)
    doubts = list(islice(before.doubts(after), NAMES_SHOWN + 1))  # Each costs a search for a name.
    if doubts[NAMES_SHOWN:]:
        doubts[NAMES_SHOWN] = "there is more of that kind in its patch."
    return written, doubts


def device_names(replica: Replica, devices: Iterable[int]) -> list[str]:
    contacts = replica.contacts
    return sorted(contacts[each].device if each in contacts else str(each) for each in devices)


def describe_key(key: Key) -> str:
    return f"{KINDS[key[0]].row} {quote(key[1])}"


def apply_retirement(replica: Replica, agents: Collection[str]) -> list[RowState]:
    stamp, rows = replica.stamp(), dict[Key, RowState]()
    for name in agents:
        if not (places := replica.places(name)):
            remedy = suggest(
                name, replica.names(), "Send this to a device that shares a row with it."
            )
            raise InputError(f"this device knows no agent {quote(name)} to retire. {remedy}")
        for key, entry in places:
            retired = Entry(stamp, entry.agent, Standing.RETIRED, stamp.time)
            rows[key] = rows.get(key, replica.rows[key]).written([retired])
    return list(rows.values())


def _writes(
    replica: Replica,
    homes: Mapping[str, int],
    row: RowState,
    change: Mapping[str, Any] | None,
    spec: RowSpec | None,
    stamp: Stamp,
) -> Iterator[Write]:
    """Only to what the patch names, so that concurrent patches to other fields count too."""
    kind, members = KINDS[row.kind], {v.name: entry for v, entry in row.members.items()}
    agents = members if change is None else change.get("agents", {})
    staying, is_new = spec.agents if spec else {}, not _exists(row)
    for name in agents:
        if name in staying:
            new = Entry(
                stamp, Agent(name, homes[name]), Standing.MEMBER, stamp.time, since=stamp.clock
            )
            yield replace(members.get(name, new), stamp=stamp, coefficient=staying[name])
        elif name in members:
            yield Entry(stamp, members[name].agent, Standing.LEAVING, stamp.time)
    if change is None or spec is None:
        return
    if is_new and kind == RESOURCES and kind.scale not in change:
        raise _not_ours(replica, row.key, "To make a new one, state its capacity.")
    numbers = change.keys() & kind.numbers or staying.keys() & agents
    if numbers and not is_new and row.settings["scale"] is None:
        raise InputError(
            f"the device file is of version 1, which lacks the {kind.scale} of "
            f"{describe_key(row.key)} and so cannot tell what these numbers mean. "
            "Split the instance again."
        )
    if is_new or kind.scale in change:
        yield Setting(stamp, "scale", spec.scale)
    # A party that two devices made at once keeps the limit that either gave it.
    if "limit" in change or (is_new and "limit" in row.settings):
        yield Setting(stamp, "limit", spec.limit)


def _may_be_taken(replica: Replica, key: Key, unsure: Collection[int]) -> InputError:
    """Two devices that each entered an empty resource alone would each take all of it."""
    names = device_names(replica, unsure)
    return InputError(
        f"{describe_key(key)} has no agent that this device knows of, but "
        f"{quote_some(names)} may have joined it. Send the patch again, or state the capacity if "
        "you are sure that it is unused."
    )


def _exists(row: RowState) -> bool:
    """A resource keeps its capacity when its last agent leaves, and a party is gone."""
    return "scale" in row.settings and (row.kind == RESOURCE or bool(row.members))


def _excerpt(
    replica: Replica,
    rows: Mapping[Key, RowState],
    touched: Mapping[str, Mapping[Key, RowState]],
    homes: Mapping[str, int],
) -> Revision:
    """A valid instance with these rows, by which a patch can be judged as `serve` would.

    `touched` has each agent that the patch concerns, with those of the rows that it is in.
    """
    sections: dict[str, dict[str, Any]] = {kind.rows: {} for kind in KINDS.values()}
    for row in filter(_exists, rows.values()):
        sections[KINDS[row.kind].rows][row.name] = _with_stand_ins(
            KINDS[row.kind], describe_row(replica.origin, row)
        )
    bounded = {_ELSEWHERE}
    for name, its_rows in touched.items():
        places = replica.places(name, its_rows)
        keys = {key for key, entry in places if entry.standing is Standing.MEMBER}
        bounds = {key for key in keys if _binds(replica.row(key))}
        # Of another device's agent we see only some rows. And concurrent patches may have left one
        # of ours with no bound, which is no fault of this patch.
        others = {key for key in keys if key not in rows}
        if homes[name] != replica.id or bounds & others or (keys and not bounds):
            bounded.add(name)
        else:
            for _, party in sorted(others):
                sections[PARTIES.rows].setdefault(party, {"agents": {}})["agents"][name] = 1
    sections[RESOURCES.rows][_ELSEWHERE] = {"agents": dict.fromkeys(bounded, 1)}
    sections[PARTIES.rows][_ELSEWHERE] = {"agents": {_ELSEWHERE: 1}}
    return Revision.from_whole(0, {"version": 2, **sections})


def _binds(row: RowState) -> bool:
    return row.kind == RESOURCE or row.settings.get("limit") is not None


def _with_stand_ins(kind: RowKind, row: dict[str, Any]) -> dict[str, Any]:
    """With a harmless number in place of each that is unknown, or out of range."""
    scale = 1.0 if row[kind.scale] is None else row[kind.scale]
    sizes = [size for size in (scale, row.get("limit")) if size] or [1.0]
    low, high = 2 * COEFFICIENT_MIN * max(sizes), COEFFICIENT_MAX * min(sizes) / 2
    usual = math.sqrt(sizes[0]) * math.sqrt(sizes[-1])
    agents = {v: c if c and low <= c <= high else usual for v, c in row["agents"].items()}
    return {**row, kind.scale: scale, "agents": agents}


def _not_ours(replica: Replica, key: Key, otherwise: str = "") -> InputError:
    ours = (row for row in replica.rows.values() if row.has_member_on(replica.id))
    remedy = "Send the patch to a device that has."
    if "scale" not in replica.row(key).settings:
        remedy = suggest(key[1], sorted(row.name for row in ours if row.kind == key[0]), remedy)
    return InputError(
        f"this device has no agent in {describe_key(key)}. {remedy} {otherwise}".rstrip()
    )
