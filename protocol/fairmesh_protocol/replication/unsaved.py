"""How a device obeys a change that it has heard, and cannot put on its disk."""

from msgspec.structs import replace

from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.row_state import SPLIT, Field, RowState, Setting, Standing, Write
from fairmesh_protocol.service.rows import PARTY


def tightened(origin: Origin, saved: RowState, heard: RowState) -> RowState:
    """The saved row, with only those changes that lower values, since a restart forgets them."""
    field: Field = "limit" if saved.kind == PARTY else "scale"
    bounds = [bound for row in (saved, heard) if (bound := row.settings.get(field)) is not None]
    if not bounds:
        return saved
    writes: list[Write] = []
    for agent, entry in heard.entries.items():
        if agent.home != origin.contact.id:
            continue
        if entry.standing is Standing.WRITTEN_OFF:
            bounds.append(0.0)
        elif entry.coefficient and (old := saved.members.get(agent)):
            coefficient = max(entry.coefficient, origin.coefficient(saved.key, old) or 0.0)
            writes.append(replace(old, coefficient=coefficient))
    return saved.written([*writes, Setting(SPLIT, field, min(bounds))])
