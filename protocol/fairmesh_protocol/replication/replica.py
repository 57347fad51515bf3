"""All the rows that one device holds. A change is saved first, and only then takes effect.

A change costs in proportion to its rows and to their agents' memberships.
"""

from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from random import Random
from typing import NamedTuple, TypeVar

from msgspec.structs import replace
from rpds import HashTrieMap

from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.replication import conflicts
from fairmesh_protocol.replication.messages import Contact
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.row_state import RowState, Stamp, Standing
from fairmesh_protocol.replication.snapshot import Snapshot
from fairmesh_protocol.replication.unsaved import tightened
from fairmesh_protocol.service.rows import Key

# A row that we have left points the way to its members, and a name tells where an agent returns.
FORMER_ROWS_MAX = 1_000
FORMER_AGENTS_MAX = 10_000
WRITER_BITS = 62

T = TypeVar("T")
# Given a change, and how to make all that came before it. Raises NotSaved if it is not on the disk.
Save = Callable[[Snapshot, Callable[[], Snapshot]], None]


class NotSaved(LocalError):
    """A change could not be put on the disk, so it was not made."""


class Change(NamedTuple):
    keys: list[Key]
    namesakes: list[str]  # Of two agents with each of these names, the younger was removed.


class Replica:
    """`rows` is replaced and never changed, so an earlier revision can be kept for nothing.

    Its order differs from run to run.
    """

    def __init__(
        self,
        origin: Origin,
        snapshot: Snapshot,
        save: Save,
        clock: Callable[[], float],
        random: Random,
    ) -> None:
        self.id, self.origin = origin.contact.id, origin
        self._save, self._clock, self._random = save, clock, random
        self.on_change: Callable[[Change], None] = lambda change: None
        self.on_unsaved: Callable[[list[Key]], None] = lambda keys: None
        self.undelivered: Callable[[Key], bool] = lambda key: False
        self.birth, self.reborn = snapshot.birth, False
        self.revision = self.patches = 0
        self.rows: HashTrieMap[Key, RowState] = HashTrieMap()
        # The file's word stands, since its user may know another route to a peer.
        self.contacts = {**origin.peers, self.id: origin.contact}
        self.unsaved: dict[Key, RowState] = {}  # Our rows as we have heard them, on a full disk.
        self._unsaved_contacts: list[Contact] = []
        self.births: dict[int, int] = {}
        self.vacated: set[Key] = set()  # Our rows that have an entry which is not a member's.
        self.shared: dict[int, set[Key]] = {}  # Our rows, by each other device that is in them.
        self._places: dict[str, set[Key]] = {}  # Our rows that have an entry of each name.
        self._learnt: list[Contact] = []
        self._homes: OrderedDict[str, int] = OrderedDict()
        self._former: dict[Key, None] = {}  # Rows that are neither ours nor the file's, by age.
        self._undelivered_count = 0  # Of those, when they were last counted.
        self._writer = random.getrandbits(WRITER_BITS)
        self._apply(replace(snapshot, rows=[*origin.rows.values(), *snapshot.rows]))
        self._time = max((row.time for row in self.rows.values()), default=0)

    def row(self, key: Key) -> RowState:
        return self.rows.get(key) or RowState.blank(key)

    def obeyed(self, key: Key) -> RowState:
        """The row that our agents' values must fit."""
        row, heard = self.row(key), self.unsaved.get(key)
        return tightened(self.origin, row, row.merged(heard)) if heard else row

    def is_ours(self, row: RowState) -> bool:
        """Whether we hear of each change to it. Our copy of any other may be out of date."""
        return self.id in row.devices

    def names(self) -> Collection[str]:
        return self._places.keys()

    def places(self, name: str, also: Mapping[Key, RowState] = {}) -> list[conflicts.Place]:
        """The entries of that name, in our rows and in `also`, which overrides them."""
        keys = sorted({*self._places.get(name, ()), *also})
        rows = (also.get(key) or self.rows[key] for key in keys)
        return [(row.key, entry) for row in rows for entry in row.by_name.get(name, ())]

    def own_standing(self, name: str) -> Standing | None:
        """The highest that our agent of that name has in any row. None if it is in none."""
        entries = (entry for _, entry in self.places(name) if entry.agent.home == self.id)
        return max((entry.standing for entry in entries), default=None)

    def home_of(self, name: str, also: Mapping[Key, RowState]) -> int:
        """Where an agent runs, or last ran. One that is new, or was retired, runs here."""
        entries = [entry for _, entry in self.places(name, also)]
        if best := max(entries, key=lambda entry: entry.standing, default=None):
            return best.agent.home if best.standing >= Standing.LEAVING else self.id
        return self._homes.get(name, self.id)

    def stamp(self) -> Stamp:
        clock = max(round(1000 * self._clock()), 0)
        self._time = max(self._time + 1, clock)
        return Stamp(self._time, self._writer, clock)

    def snapshot(self) -> Snapshot:
        return replace(
            self._no_change(),
            rows=[row for key, row in self.rows.items() if row is not self.origin.rows.get(key)],
            homes=dict(self._homes),
            contacts=list(self._learnt),
            births=dict(self.births),
            reborn=self.reborn,
        )

    def merge(
        self, rows: Iterable[RowState], contacts: Iterable[Contact], births: Mapping[int, int]
    ) -> None:
        """With any that could not be saved before."""
        merged: dict[Key, RowState] = {}
        for row in (*self.unsaved.values(), *rows):
            merged[row.key] = (merged.get(row.key) or self.row(row.key)).merged(row)
        heard = {contact.id: contact for contact in (*self._unsaved_contacts, *contacts)}
        learnt = replace(
            self._no_change(),
            contacts=[contact for contact in heard.values() if contact.id not in self.contacts],
            births={peer: birth for peer, birth in births.items() if peer not in self.births},
        )
        before, self.unsaved, self._unsaved_contacts = self.unsaved, {}, []
        try:
            self._commit(merged.values(), learnt)
        except NotSaved:
            self._unsaved_contacts = learnt.contacts
            ours = (row for key, row in merged.items() if self.is_ours(self.row(key)))
            self.unsaved = {row.key: row for row in ours if row != self.row(row.key)}
            if news := [key for key, row in self.unsaved.items() if row != before.get(key)]:
                self.on_unsaved(news)
            raise

    def write(self, rows: Iterable[RowState], patch: bool = False) -> None:
        self._commit(rows, replace(self._no_change(), patches=self.patches + patch))

    def note_reborn(self) -> None:
        self._commit([], replace(self._no_change(), reborn=True))

    def _no_change(self) -> Snapshot:
        return Snapshot(self.birth, self.revision, self.patches)

    def _commit(self, rows: Iterable[RowState], change: Snapshot) -> None:
        changed = {row.key: row for row in rows if row != self.row(row.key)}
        if not changed and change == self._no_change():
            return
        self._time = max([self._time, *(row.time for row in changed.values())])
        namesakes = self._resolve(changed)
        felt = any(self.is_ours(row) or self.is_ours(self.row(key)) for key, row in changed.items())
        change = replace(
            change,
            revision=self.revision + (felt or change.patches > self.patches),
            rows=list(changed.values()),
            forgotten=[key for key in self._to_forget() if key not in changed],
            homes=self._homes_of_departed(changed),
        )
        self._save(change, self.snapshot)
        self._apply(change)
        if change.forgotten:
            self._writer = self._random.getrandbits(WRITER_BITS)
        self.on_change(Change(list(changed), namesakes))

    def _apply(self, change: Snapshot) -> None:
        self.revision, self.patches = change.revision, change.patches
        self.reborn |= change.reborn
        self.births |= change.births
        self._learnt += change.contacts
        for contact in change.contacts:
            self.contacts.setdefault(contact.id, contact)
        for key in change.forgotten:
            self.rows = self.rows.remove(key)
            del self._former[key]
        for row in change.rows:
            self._index(self.row(row.key), row)
            self.rows = self.rows.insert(row.key, row)
        for name, home in change.homes.items():
            self._homes.pop(name, None)
            if home is not None:
                self._homes[name] = home
        while len(self._homes) > FORMER_AGENTS_MAX:
            self._homes.popitem(last=False)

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
            keys = news[name].union(self._places.get(name, ()))
            return self.places(name, {key: changed[key] for key in keys if key in changed})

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

    def _index(self, before: RowState, after: RowState) -> None:
        key = after.key
        old, new = (row if self.is_ours(row) else RowState.blank(key) for row in (before, after))
        _refile(self._places, key, old.by_name.keys(), new.by_name.keys())
        _refile(self.shared, key, old.devices - {self.id}, new.devices - {self.id})
        self.vacated.discard(key)
        if len(new.members) < len(new.entries):
            self.vacated.add(key)
        self._former.pop(key, None)
        if not (self.is_ours(after) or key in self.origin.rows):  # A file's row would come back.
            self._former[key] = None

    def _to_forget(self) -> list[Key]:
        """The older half. Many go at a time, since each time takes a new writer."""
        if len(self._former) <= FORMER_ROWS_MAX + self._undelivered_count:
            return []
        delivered = [key for key in self._former if not self.undelivered(key)]
        self._undelivered_count = len(self._former) - len(delivered)
        return delivered[: max(len(delivered) - FORMER_ROWS_MAX // 2, 0)]

    def _homes_of_departed(self, changed: Mapping[Key, RowState]) -> dict[str, int | None]:
        """None for an agent that was retired."""
        homes: dict[str, int | None] = {}
        for key, row in changed.items():
            staying = row.entries if self.is_ours(row) else {}
            for agent, entry in self.row(key).entries.items():
                if agent not in staying:
                    homes[agent.name] = agent.home if entry.standing >= Standing.LEAVING else None
        return homes


def _refile(index: dict[T, set[Key]], key: Key, old: Set[T], new: Set[T]) -> None:
    for label in new - old:
        index.setdefault(label, set()).add(key)
    for label in old - new:
        index[label].remove(key)
        if not index[label]:
            del index[label]
