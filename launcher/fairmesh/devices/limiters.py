"""A device's record of the limiters that may be open. It outlasts its rows and its journal."""

from collections.abc import Collection, Iterable

from msgspec import Struct

from fairmesh.devices.disk import UNREADABLE, Disk, Log, Owner
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.row_state import Agent, RowState
from fairmesh_protocol.replication.snapshot import added_agents, agents_on
from fairmesh_protocol.service.rows import Key

LIMITERS_NAME = "limiters"


class _Change(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    opened: list[str] = []
    closed: list[str] = []
    added: list[tuple[Key, list[Agent]]] = []


class Limiters:
    """Each method that writes may raise OSError."""

    def __init__(self, disk: Disk, owner: Owner, origin: Origin) -> None:
        self._log, self._origin = Log(disk, LIMITERS_NAME, _Change, owner), origin
        self.open: set[str] = set()  # Of this device's agents.
        self.added: dict[Key, list[Agent]] = {}  # To the file's rows, on any device.
        try:
            kept_for, changes = self._log.read()
        except UNREADABLE:
            kept_for, changes = owner, []
        self.was_read = bool(changes)
        for change in changes:
            self._apply(change)
        if kept_for != owner:  # Its rows are others, but its limiters are on this machine.
            self.added.clear()

    def start(self, agents: Iterable[str], rows: Collection[RowState]) -> None:
        """Add what else is known at a start. That counts even if it cannot be written."""
        change = self._change_for(rows, agents)
        self._apply(change)
        if change != _Change() or not self.was_read:
            self._log.replace(self._whole())

    def note(self, rows: Collection[RowState]) -> None:
        """Call it before these are saved, and so before any of their agents has a value."""
        if (change := self._change_for(rows)) != _Change():
            self._log.append(change, self._whole)
            self._apply(change)

    def close(self, agents: Collection[str]) -> None:
        self._apply(change := _Change(closed=sorted(agents)))
        self._log.append(change, self._whole)

    def probe(self) -> None:
        self._log.probe(self._whole)

    def _change_for(self, rows: Collection[RowState], agents: Iterable[str] = ()) -> _Change:
        opened = agents_on(self._origin.contact.id, rows).union(agents) - self.open
        added = ((row.key, added_agents(self._origin, row)) for row in rows)
        news = [(key, agents) for key, agents in added if agents != self.added.get(key, [])]
        return _Change(sorted(opened), added=news)

    def _apply(self, change: _Change) -> None:
        self.open.update(change.opened)
        self.open.difference_update(change.closed)
        for key, agents in change.added:
            self.added[key] = agents
            if not agents:
                del self.added[key]

    def _whole(self) -> _Change:
        return _Change(sorted(self.open), added=sorted(self.added.items()))
