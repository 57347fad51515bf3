"""All the rows that one device holds. A change is saved first, and only then takes effect."""

from collections.abc import Callable, Collection, Iterable, Mapping
from random import Random
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.replication import conflicts
from fairmesh_protocol.replication.messages import Contact
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.row_state import Count, Id, RowState, Stamp, Standing
from fairmesh_protocol.service.rows import Key

# A row that we have left points the way to its members, and a name tells where an agent returns.
FORMER_ROWS_MAX = 1_000
FORMER_AGENTS_MAX = 10_000
WRITER_BITS = 62


class NotSaved(LocalError):
    """A change could not be put on the disk, so it was not made."""


class Snapshot(Struct, frozen=True, forbid_unknown_fields=True):
    """What has changed since the device file was written."""

    birth: Count
    revision: Count = 0  # Counts the changes to our rows, whoever made them.
    patches: Count = 0  # How many this device has accepted.
    rows: list[RowState] = []
    homes: dict[str, Id] = {}  # Of agents that have left one of our rows, oldest first.
    contacts: list[Contact] = []
    births: dict[Id, Count] = {}  # The first that each peer stated.


class Change(NamedTuple):
    keys: list[Key]
    namesakes: list[str]  # Of two agents with each of these names, the younger was removed.


class Replica:
    """`rows` is replaced and never changed, so an earlier revision can be kept for nothing."""

    def __init__(
        self,
        origin: Origin,
        snapshot: Snapshot,
        save: Callable[[Snapshot], None],
        clock: Callable[[], float],
        random: Random,
    ) -> None:
        self.id, self.origin, self.snapshot = origin.contact.id, origin, snapshot
        self._save, self._clock, self._random = save, clock, random
        self.on_change: Callable[[Change], None] = lambda change: None
        self.undelivered: Callable[[Key], bool] = lambda key: False
        self.rows = {**origin.rows, **{row.key: row for row in snapshot.rows}}
        self.contacts = self._all_contacts()
        self.vacated: set[Key] = set()  # Our rows that have an entry which is not a member's.
        self._places: dict[str, set[Key]] = {}  # Our rows that have an entry of each name.
        self._writer = random.getrandbits(WRITER_BITS)
        self._time = max((row.time for row in self.rows.values()), default=0)
        for row in self.rows.values():
            self._index(RowState.blank(row.key), row)

    def row(self, key: Key) -> RowState:
        return self.rows.get(key) or RowState.blank(key)

    def is_ours(self, row: RowState) -> bool:
        """Whether we hear of each change to it. Our copy of any other may be out of date."""
        return self.id in row.devices

    def neighbours(self) -> set[int]:
        ours = filter(self.is_ours, self.rows.values())
        return {device for row in ours for device in row.devices} - {self.id}

    def names(self) -> Collection[str]:
        return self._places.keys()

    def places(self, name: str, also: Mapping[Key, RowState] = {}) -> list[conflicts.Place]:
        """The entries of that name, in our rows and in `also`, which overrides them."""
        keys = sorted({*self._places.get(name, ()), *also})
        rows = (also.get(key) or self.rows[key] for key in keys)
        return [(row.key, entry) for row in rows for entry in row.by_name.get(name, ())]

    def home_of(self, name: str, also: Mapping[Key, RowState]) -> int:
        """Where an agent runs, or last ran. One that is new, or was retired, runs here."""
        entries = [entry for _, entry in self.places(name, also)]
        if best := max(entries, key=lambda entry: entry.standing, default=None):
            return best.agent.home if best.standing >= Standing.LEAVING else self.id
        return self.snapshot.homes.get(name, self.id)

    def stamp(self) -> Stamp:
        self._time = max(self._time + 1, round(1000 * self._clock()))
        return Stamp(self._time, self._writer)

    def merge(
        self, rows: Iterable[RowState], contacts: Iterable[Contact], births: Mapping[int, int]
    ) -> None:
        before = self.snapshot
        news = [contact for contact in contacts if contact.id not in self.contacts]
        learnt = replace(
            before, contacts=before.contacts + news, births={**births, **before.births}
        )
        self._commit([self.row(row.key).merged(row) for row in rows], learnt)

    def write(self, rows: Iterable[RowState], patch: bool = False) -> None:
        self._commit(rows, replace(self.snapshot, patches=self.snapshot.patches + patch))

    def _commit(self, rows: Iterable[RowState], snapshot: Snapshot) -> None:
        changed = {row.key: row for row in rows if row != self.row(row.key)}
        if not changed and snapshot == self.snapshot:
            return
        self._time = max([self._time, *(row.time for row in changed.values())])
        namesakes = self._resolve(changed)
        forgotten = self._to_forget() - changed.keys()
        saved = {row.key: row for row in snapshot.rows if row.key not in forgotten} | changed
        felt = any(self.is_ours(row) or self.is_ours(self.row(key)) for key, row in changed.items())
        revision = snapshot.revision + (felt or snapshot.patches > self.snapshot.patches)
        homes = self._remembered_homes(changed)
        snapshot = replace(snapshot, revision=revision, rows=list(saved.values()), homes=homes)
        self._save(snapshot)
        for key, row in changed.items():
            self._index(self.row(key), row)
        self.snapshot, self.rows = snapshot, {**self.origin.rows, **saved}
        self.contacts = self._all_contacts()
        if forgotten:
            self._writer = self._random.getrandbits(WRITER_BITS)
        self.on_change(Change(list(changed), namesakes))

    def _resolve(self, changed: dict[Key, RowState]) -> list[str]:
        """Add the writes that these call for. Returns the names that two agents had."""
        stamp, news = self.stamp(), dict[str, set[Key]]()
        for key, row in changed.items():
            changed[key] = conflicts.rejoined(before := self.row(key), row, self.id, stamp)
            known = before.entries if self.is_ours(before) else {}
            for agent, entry in row.entries.items() if self.is_ours(row) else ():
                if known.get(agent) != entry:
                    news.setdefault(agent.name, set()).add(key)

        def places(name: str) -> list[conflicts.Place]:
            keys = changed.keys() & news[name].union(self._places.get(name, ()))
            return self.places(name, {key: changed[key] for key in keys})

        def write(writes: Iterable[conflicts.Place]) -> None:
            for key, entry in writes:
                changed[key] = changed.get(key, self.row(key)).written([entry])

        doubled = []
        for name in sorted(news):
            write(conflicts.retirements(self.places(name), places(name), stamp))
            if losers := list(conflicts.namesakes(places(name), stamp)):
                write(losers)
                doubled.append(name)
        return doubled

    def _all_contacts(self) -> dict[int, Contact]:
        """The file's word stands, since its user may know another route to a peer."""
        learnt = {contact.id: contact for contact in self.snapshot.contacts}
        return {**learnt, **self.origin.peers, self.id: self.origin.contact}

    def _index(self, before: RowState, after: RowState) -> None:
        key = after.key
        old, new = (row.by_name.keys() if self.is_ours(row) else set() for row in (before, after))
        for name in new - old:
            self._places.setdefault(name, set()).add(key)
        for name in old - new:
            self._places[name].remove(key)
            if not self._places[name]:
                del self._places[name]
        self.vacated.discard(key)
        if new and len(after.members) < len(after.entries):
            self.vacated.add(key)

    def _to_forget(self) -> set[Key]:
        """Many at a time, since each time takes a new writer. A file's row would come back."""
        added = (row for row in self.snapshot.rows if row.key not in self.origin.rows)
        former = [row for row in added if not (self.is_ours(row) or self.undelivered(row.key))]
        if len(former) <= FORMER_ROWS_MAX:
            return set()
        return {row.key for row in sorted(former, key=lambda row: row.time)[: len(former) // 2]}

    def _remembered_homes(self, changed: Mapping[Key, RowState]) -> dict[str, int]:
        homes = dict(self.snapshot.homes)
        for key, row in changed.items():
            staying = row.entries if self.is_ours(row) else {}
            for agent, entry in self.row(key).entries.items():
                if agent not in staying:
                    homes.pop(agent.name, None)
                    if entry.standing >= Standing.LEAVING:
                        homes[agent.name] = agent.home
        return dict(list(homes.items())[-FORMER_AGENTS_MAX:])
