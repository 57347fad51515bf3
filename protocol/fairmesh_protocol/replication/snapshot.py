"""What a device keeps of its replica across restarts."""

from collections.abc import Iterable, Mapping, Sequence

from msgspec import Struct
from msgspec.structs import replace

from fairmesh_protocol.replication.messages import Contact
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.row_state import (
    Agent,
    Count,
    Entry,
    Id,
    RowState,
    Stamp,
    Standing,
)
from fairmesh_protocol.service.rows import Key


class Snapshot(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """What has changed since the device file was written, or else since an earlier snapshot."""

    birth: Count
    revision: Count = 0  # Counts the changes to our rows, whoever made them.
    patches: Count = 0  # How many this device has accepted.
    rows: list[RowState] = []
    forgotten: list[Key] = []  # Rows of an earlier snapshot.
    homes: dict[str, Id | None] = {}  # Of agents that have left one of our rows, oldest first.
    contacts: list[Contact] = []
    births: dict[Id, Count] = {}  # The first that each peer stated.
    reborn: bool = False  # Whether the user knows that an earlier state is gone.


def fold(snapshots: Sequence[Snapshot]) -> Snapshot:
    """One that says as much as these do in turn."""
    rows: dict[Key, RowState] = {}
    homes: dict[str, int | None] = {}
    for snapshot in snapshots:
        for key in snapshot.forgotten:
            rows.pop(key, None)
        rows.update((row.key, row) for row in snapshot.rows)
        for name, home in snapshot.homes.items():
            homes.pop(name, None)
            if home is not None:
                homes[name] = home
    return replace(
        snapshots[-1],
        rows=list(rows.values()),
        forgotten=[],
        homes=homes,
        contacts=[contact for snapshot in snapshots for contact in snapshot.contacts],
        births={peer: birth for snapshot in snapshots for peer, birth in snapshot.births.items()},
        reborn=any(snapshot.reborn for snapshot in snapshots),
    )


def added_agents(origin: Origin, row: RowState) -> list[Agent]:
    """Those that patches have put in one of the file's rows, and that may be using it."""
    if not (given := origin.rows.get(row.key)):
        return []
    using = (v for v, entry in row.entries.items() if entry.standing is not Standing.WRITTEN_OFF)
    return [agent for agent in using if agent not in given.entries]


def start_afresh(
    origin: Origin, added: Mapping[Key, Iterable[Agent]], contacts: list[Contact], birth: int
) -> Snapshot:
    """No patch is kept, but the agents that were `added` may still be using their shares.

    They become leavers. Where a peer remembers one as a member, it stays one.
    """
    rows = [
        origin.rows[key].written(Entry(Stamp(1, birth), v, Standing.LEAVING, 0) for v in agents)
        for key, agents in added.items()
        if key in origin.rows
    ]
    return Snapshot(birth, rows=rows, contacts=contacts, reborn=True)


def agents_on(device: int, rows: Iterable[RowState]) -> set[str]:
    """Members and leavers alike."""
    return {agent.name for row in rows for agent in row.entries if agent.home == device}
