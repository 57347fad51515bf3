"""β_v of equation (10): the factor that makes the average of the local solutions feasible.

It is the least n_i / N_i of v's resources, where n_i is the size of the smallest ball of any member
of resource i, and N_i the size of the union of all their balls.
"""

import numpy as np

from fairmesh_protocol.algorithms.averaging.ball_index import BallIndex
from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, Ragged, distinct, group_minima
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import ID_MAX
from fairmesh_protocol.messages import Payload


class BallSizes(Payload, frozen=True):
    """For each resource that two blocks share, what the sender's members add to n_i and N_i."""

    smallest: Ints  # The size of their smallest ball.
    unions: Ragged  # The ids in any of their balls.

    def require_well_formed(self, resource_count: int) -> None:
        starts, agents = self.unions.starts, self.unions.items
        well_formed = (
            len(self.smallest) == len(starts) - 1 == resource_count
            and starts[0] == starts.min() == 0
            and starts[-1] == len(agents)
            and ((self.smallest >= 1) & (self.smallest <= self.unions.sizes)).all()
            and ((agents >= 0) & (agents <= ID_MAX)).all()
        )
        require(well_formed, Offence.MALFORMED, "balls that do not fit the shared resources")


NO_SIZES = BallSizes(NO_INTS, Ragged.singletons(NO_INTS))


class Damping:
    def __init__(self, block: Block, index: BallIndex, ball_sizes: Ints) -> None:
        self._block, resources = block, block.resources
        rows, count = resources.own_rows, len(resources.ids)
        self._smallest = group_minima(rows, ball_sizes[block.users], count).astype(np.int64)
        members = Ragged.from_pairs(rows, index.agents.searchsorted(resources.own_agents), count)
        places = index.balls(members)
        self._unions = Ragged(places.starts, index.agents[places.items])
        self._shared_rows = {
            peer: distinct(resources.members.row_of[resources.border(peer).ours])
            for peer in block.peers
        }

    def sizes_to_send(self) -> dict[int, BallSizes]:
        return {
            peer: BallSizes(self._smallest[rows], self._unions.take(rows))
            for peer, rows in self._shared_rows.items()
        }

    def beta(self, received: dict[int, BallSizes]) -> Floats:
        smallest = self._smallest.copy()
        rows, agents = [self._unions.row_of], [self._unions.items]
        for peer, theirs in received.items():
            shared = self._shared_rows[peer]
            smallest[shared] = np.minimum(smallest[shared], theirs.smallest)
            rows.append(shared[theirs.unions.row_of])
            agents.append(theirs.unions.items)
        unions = Ragged.from_pairs(np.concatenate(rows), np.concatenate(agents), len(smallest))
        return self._block.tightest((smallest / unions.sizes)[self._block.resources.own_rows])
