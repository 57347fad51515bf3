"""The writes that other writes call for. Every device that sees the cause may make them."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from fairmesh_protocol.replication.row_state import Entry, RowState, Stamp, Standing
from fairmesh_protocol.service.rows import Key

Place = tuple[Key, Entry]


def rejoined(before: RowState, after: RowState, device: int, stamp: Stamp) -> RowState:
    """Once it is written off, a device holds nothing of a row, even for agents no one knew of."""
    news = (write for write in after.writes - before.writes if isinstance(write, Entry))
    if not any(new.agent.home == device and new.standing is Standing.WRITTEN_OFF for new in news):
        return after
    ours = (entry for agent, entry in after.members.items() if agent.home == device)
    return after.written(replace(entry, stamp=stamp, joined=stamp.time) for entry in ours)


def retirements(before: Sequence[Place], places: Sequence[Place], stamp: Stamp) -> Iterator[Place]:
    """An agent that is retired in one row leaves all, unless it has since been added anew.

    Clocks differ, so one row that it had joined earlier shows that it is still the same agent.
    """
    retired = sorted((e.joined, e.agent) for _, e in places if e.standing <= Standing.RETIRED)
    since = {agent: time for time, agent in retired}
    same = {
        entry.agent
        for _, entry in (*before, *places)
        if entry.standing > Standing.RETIRED and entry.joined < since.get(entry.agent, 0)
    }
    for key, entry in places:
        if entry.standing > Standing.RETIRED and entry.agent in same:
            yield key, Entry(stamp, entry.agent, Standing.RETIRED, stamp.time)


def namesakes(places: Sequence[Place], stamp: Stamp) -> Iterator[Place]:
    """Two devices may each have made an agent of one name. The one that joined first stays."""
    members = [(key, entry) for key, entry in places if entry.standing is Standing.MEMBER]
    ages = ((entry.since, entry.joined, entry.agent) for _, entry in members)
    *_, first = min(ages, default=(0, 0, None))
    for key, entry in members:
        if entry.agent != first:
            yield key, Entry(stamp, entry.agent, Standing.LEAVING, stamp.time)
