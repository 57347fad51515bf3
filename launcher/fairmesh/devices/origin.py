"""From a device file of either version to the rows that the device starts to serve."""

from collections.abc import Mapping

from msgspec import UNSET

from fairmesh.devices.agent import DAMAGED, to_block
from fairmesh.devices.formats import DeviceFile, GivenRow
from fairmesh.errors import InputError, quote
from fairmesh_protocol.replication.messages import Contact
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.row_state import (
    SPLIT,
    Agent,
    Entry,
    RowState,
    Setting,
    Stamp,
    Standing,
    Write,
)
from fairmesh_protocol.service.rows import PARTY, RESOURCE, Key


def to_origin(file: DeviceFile) -> Origin:
    listed = (*(file.contacts or ()), *file.peers)
    peers = {peer.id: Contact(peer.id, peer.device, peer.address, peer.port) for peer in listed}
    states: dict[Key, RowState] = {}
    coefficients: dict[tuple[Key, str], float] = {}
    for row in _normalised_rows(file) if file.rows is UNSET else file.rows:
        key = PARTY if row.kind == "party" else RESOURCE, row.name
        _require_fitting(row, file.id, peers)
        # An oblivious device of version 1 was told of only its own part of a party.
        partial = file.rows is UNSET and file.algorithm.oblivious and key[0] == PARTY
        stamp = Stamp(0, file.id + 1) if partial else SPLIT
        entries = (Entry(stamp, Agent(*agent), Standing.MEMBER, 0) for agent in row.homes.items())
        scale = Setting(stamp, "scale", None if file.rows is UNSET else row.scale)
        writes: list[Write] = [scale, Setting(stamp, "limit", row.limit), *entries]
        states[key] = states.get(key, RowState.blank(key)).written(writes)
        coefficients |= {(key, agent): value for agent, value in row.coefficients.items()}
    contact = Contact(file.id, file.device, file.address, file.port)
    return Origin(contact, peers, states, coefficients)


def _require_fitting(row: GivenRow, own: int, peers: Mapping[int, Contact]) -> None:
    ours = {agent for agent, home in row.homes.items() if home == own}
    known = all(home == own or home in peers for home in row.homes.values())
    if not (known and ours == row.coefficients.keys() and all(row.coefficients.values())):
        raise InputError(f"the members of {quote(row.name)} do not fit its agents. {DAMAGED}")


def _normalised_rows(file: DeviceFile) -> list[GivenRow]:
    """Version 1 has only each coefficient divided by its row's scale."""
    to_block(file)  # Which checks that the parts fit.
    homes = {agent: peer.id for peer in file.peers for agent in peer.agents}
    homes |= dict.fromkeys(file.agents, file.id)
    return [
        GivenRow(
            "party" if rows is file.parties else "resource",
            row.name,
            1.0,
            {agent: homes[agent] for agent in row.members},
            row.coefficients,
        )
        for rows in (file.resources, file.parties)
        for row in rows
    ]
