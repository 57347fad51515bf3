"""The first shares of a resource or limit that is put on agents which are running already.

No block knows what the others use. So each takes what it uses itself, up to its even part, which
cannot add up to more than the row. It claims the rest, and the next recount shows whether all
claims fit. A bound that the values already meet then lowers none of them.
"""

from collections.abc import Mapping

from fairmesh_protocol.limits import WHOLE_ROW
from fairmesh_protocol.service.rows import LIMIT, Row

Units = dict[str, int]  # By agent.


def is_new_to_all(row: Row, party: Row | None) -> bool:
    """Whether a row that a block has just gained is new, and not one that its agents have joined.

    `party` is the party of that name, if the block was in it before.
    """
    if row.leavers:
        return False
    return (row.kind == LIMIT and party is not None) or len(set(row.joined)) == 1


def claim_shares(used: Mapping[str, int], row: Row, even: bool) -> tuple[Units, Units | None]:
    """What each of a block's members holds from now on, and what it claims until the recount.

    With `even`, every block takes an even share for each of its members, and claims no more.
    """
    blocks, total = len(set(row.homes)), sum(used.values())
    # Otherwise by blocks, since one may have a new member that the others have yet to hear of.
    part = WHOLE_ROW * len(used) // len(row.members) if even else WHOLE_ROW // blocks
    if total > part:
        held = {agent: units * part // total for agent, units in used.items()}
    else:
        extra = (part - total) // len(used) if even else 0
        held = {agent: units + extra for agent, units in used.items()}
    if even or not total or blocks == 1:
        return held, None
    return held, dict(used) if total < WHOLE_ROW else dict(held)
