"""What a service's block is told: its rows, by name, and each later change to them.

Names need no coordinator, as ids would, and they sort as the ids of a fresh run do.
"""

from msgspec import Struct

# A party's limit is a row of its own, with the party's name and members.
RESOURCE, LIMIT, PARTY = 0, 1, 2

Key = tuple[int, str]  # A row's kind and name.
Leaver = tuple[str, int]  # An agent, and the block that ran it.
NO_BLOCK = -1


class Row(Struct, frozen=True, array_like=True, gc=False):
    """A row as one block sees it. If none of the members is the block's, it has lost the row."""

    kind: int
    name: str
    scale: float = 0.0  # The capacity, limit or demand. It may be 0.
    members: tuple[str, ...] = ()  # In ascending order. The next three have an entry for each.
    homes: tuple[int, ...] = ()
    coefficients: tuple[float, ...] = ()  # As the user gave them, and 0 for other blocks' agents.
    joined: tuple[int, ...] = ()  # A member keeps its share only while this stays the same.
    leavers: tuple[Leaver, ...] = ()  # They have left it, and may still be using their shares.

    @property
    def key(self) -> Key:
        return self.kind, self.name


class Update(Struct, frozen=True):
    """Rows that replace those of the same keys. A block's first update has all of its rows."""

    block: int
    revision: int
    rows: list[Row]
    founded: bool | list[Key] = False  # Rows to start with even shares of. True means all.
    late: list[Key] = []  # Rows that have changed more than once since the block was last told.
