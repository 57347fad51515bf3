"""How much of each row is held. Unlike a load, stranded capacity does not show in the values."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.service.holdings import Stake
from fairmesh_protocol.service.rows import Key

Stakes = Iterable[Mapping[Key, Stake | None]]  # Of each block.


def held_parts(stakes: Stakes) -> dict[Key, float]:
    """The fraction of each row that these blocks hold between them."""
    parts: dict[Key, float] = defaultdict(float)
    for key, stake in (pair for some in stakes for pair in some.items()):
        if stake:
            parts[key] += sum(stake.held.values()) / (stake.size * EVEN_SHARE)
    return parts
