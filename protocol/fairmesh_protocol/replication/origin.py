"""What a device's file says, and how its agents are told of a row."""

from collections.abc import Mapping
from dataclasses import dataclass

from fairmesh_protocol.limits import COEFFICIENT_MAX, COEFFICIENT_MIN
from fairmesh_protocol.replication.messages import Contact
from fairmesh_protocol.replication.row_state import Entry, RowState
from fairmesh_protocol.service.rows import LIMIT, PARTY, Key, Row


@dataclass(frozen=True)
class Origin:
    contact: Contact
    peers: Mapping[int, Contact]
    rows: Mapping[Key, RowState]  # The same in the files of all their members.
    coefficients: Mapping[tuple[Key, str], float]  # Of its own agents.

    def coefficient(self, key: Key, entry: Entry) -> float | None:
        """None for another device's agent, unless a patch has set it."""
        if entry.coefficient or entry.agent.home != self.contact.id:
            return entry.coefficient
        return self.coefficients.get((key, entry.agent.name))

    def view(self, state: RowState) -> list[Row]:
        """A party is two rows, of which the second is its limit."""
        scale = state.settings.get("scale")
        rows = [self._row(state, state.kind, 1.0 if scale is None else scale)]
        if state.kind == PARTY:
            rows.append(self._row(state, LIMIT, state.settings.get("limit")))
        return rows

    def _row(self, state: RowState, kind: int, scale: float | None) -> Row:
        if scale is None or not state.has_member_on(self.contact.id):
            return Row(kind, state.name)

        def own_coefficient(entry: Entry) -> float:
            if entry.agent.home != self.contact.id:
                return 0.0
            given = self.coefficient(state.key, entry) or 1.0
            # Concurrent patches can together leave the range that each was checked against.
            low, high = COEFFICIENT_MIN * scale, COEFFICIENT_MAX * scale
            return min(max(given, low), high) if scale else given

        entries = state.members.values()
        return Row(
            kind,
            state.name,
            scale,
            tuple(entry.agent.name for entry in entries),
            tuple(entry.agent.home for entry in entries),
            tuple(map(own_coefficient, entries)),
            tuple(entry.joined for entry in entries),
            () if kind == PARTY else tuple(state.leavers),
        )
