"""What a serving device tells its operator when it cannot rule out an overload, or lost state."""

from collections.abc import Collection, Sequence

from fairmesh.devices.patches import describe_key, device_names
from fairmesh.devices.state_folder import Storage
from fairmesh.errors import printable, quote, quote_some
from fairmesh_protocol.replication.replica import Replica
from fairmesh_protocol.service.rows import PARTY, Key

ROWS_SHOWN = 3


def entered_unsure(replica: Replica, keys: Sequence[Key], silent: Collection[int]) -> str:
    return (
        f"{quote_some(device_names(replica, silent))} did not answer, and may be in "
        f"{_describe_some(keys)} too. If so, a capacity or limit there may be overloaded until "
        "the devices meet."
    )


def started_empty(replica: Replica, storage: Storage, silent: Collection[int]) -> str:
    """Either there was no device to ask for its earlier state, or some were silent."""
    text = (
        f"{printable(str(storage.folder))} is empty, so this device starts from its file. "
        "If it has run before, its patches are lost"
    )
    if not silent:
        return f"{text}, and any agent that they added keeps its last value."
    names = quote_some(device_names(replica, silent))
    return f"{text}, and its rows may be overloaded until {names} can be reached."


def lost_limiters(replica: Replica, storage: Storage, silent: Collection[int]) -> str:
    text = (
        f"{printable(str(storage.folder))} has no record of which limiters are open. Any agent "
        "that was added here and that no device remembers keeps its last value, so set it to 0."
    )
    if silent:
        names = quote_some(device_names(replica, silent))
        text += f" This device's rows may be overloaded until {names} can be reached."
    return text


def lost_state(replica: Replica, storage: Storage, witness: int) -> str:
    """Others have given back the rows that they are in."""
    alone = sorted(key for key, row in replica.rows.items() if row.devices == {replica.id})
    idle = sorted(name for name in replica.names() if _serves_no_party(replica, name))
    (name,) = device_names(replica, [witness])
    text = (
        f"{quote(name)} has met this device before, so {printable(str(storage.folder))} was lost. "
        "Lost with it are its shares, and all patches to the rows that no other device is in: "
        "their capacities, demands, limits and added agents."
    )
    if alone:
        text += f" The device file's numbers hold again for {_describe_some(alone)}."
    if idle:
        text += f" No party is left for {quote_some(idle)}."
    return text + " Send those patches again."


def _serves_no_party(replica: Replica, name: str) -> bool:
    ours = [key for key, entry in replica.places(name) if entry.agent.home == replica.id]
    return bool(ours) and all(kind != PARTY for kind, _ in ours)


def _describe_some(keys: Sequence[Key]) -> str:
    more = f" and {len(keys) - ROWS_SHOWN:,} more" if len(keys) > ROWS_SHOWN else ""
    return ", ".join(map(describe_key, keys[:ROWS_SHOWN])) + more
