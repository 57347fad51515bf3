"""Local averaging: section 5.1 of the paper, in 2R rounds.

Each agent u gathers its ball V^u and solves LP (9) on it. Only u may solve that LP: its optimum
is rarely unique, and the proof of feasibility needs everyone to use the same x^u. So the values
travel back to their owners, who apply equation (10).
"""

from collections.abc import Sequence
from importlib import import_module

import numpy as np

from fairmesh_protocol.algorithms.ball_index import BallIndex
from fairmesh_protocol.algorithms.balls import LocalSolutions, best_duals
from fairmesh_protocol.algorithms.fill import FILL_ROUNDS, fill
from fairmesh_protocol.algorithms.flood import Flood
from fairmesh_protocol.algorithms.neighbourhood import Neighbourhood
from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, Ragged, distinct, group_minima
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import ID_MAX
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Algorithm, Duals, Program, Proposal, WarmStart, exchange


class BallSizes(Payload, frozen=True):
    """For each resource that two blocks share, what the sender's members add to n_i and U_i."""

    smallest: Ints  # The size of their smallest ball.
    unions: Ragged  # The ids in any of their balls.


NO_SIZES = BallSizes(NO_INTS, Ragged.singletons(NO_INTS))


class Sums(Payload, frozen=True):
    """For each agent v, the sum of x^u_v over the u whose path to v runs through this link."""

    agents: Ints
    sums: Floats
    ball_sizes: BallSizes  # Rides along in the first round back, and is empty after that.


class Averaging(Algorithm, frozen=True):
    radius: int
    fill: bool = False

    @property
    def round_count(self) -> int:
        return 2 * self.radius + self.fill * FILL_ROUNDS

    def propose(self, block: Block) -> Program[Proposal]:
        return self._average(block, None)

    def resume(self, block: Block, warm_start: WarmStart) -> Program[Proposal]:
        return self._average(block, warm_start)

    def _average(self, block: Block, warm_start: WarmStart | None) -> Program[Proposal]:
        flood = Flood(block)
        for _ in range(self.radius):
            yield from flood.spread()

        local = LocalSolutions(
            block, BallIndex(flood.records, self.oblivious), self.radius, warm_start
        )
        yield from local.solve()

        damping = _Damping(block, local)
        for hop in range(self.radius, 0, -1):
            ball_sizes = damping.announcements() if hop == self.radius else {}
            for peer, heard in (
                yield from _return(flood, block, local.sums, hop, ball_sizes)
            ).items():
                damping.hear(peer, heard.ball_sizes)

        values = damping.beta() * local.sums[local.own_places] / local.ball_sizes
        if self.fill:
            values = yield from fill(Neighbourhood(block), values, self.oblivious)
        return Proposal(values, local.duals)

    def certify(self, reported: Sequence[Duals]) -> Duals | None:
        return best_duals(reported, self.oblivious)

    def preload(self) -> None:
        import_module("fairmesh_protocol.algorithms.highs")


class _Damping:
    """β_v of equation (10), which takes the balls of all members of v's resources."""

    def __init__(self, block: Block, local: LocalSolutions) -> None:
        self._block = block
        rows, count = block.resources.own_rows, len(block.resources.ids)
        smallest = group_minima(rows, local.ball_sizes[block.users], count)
        self._smallest = smallest.astype(np.int64)
        members = Ragged.from_pairs(rows, local.own_places[block.users], count)
        places = local.index.balls(members, local.radius)
        self._own_unions = Ragged(places.starts, local.index.agents[places.items])
        self._rows, self._agents = [places.row_of], [self._own_unions.items]

    def announcements(self) -> dict[int, BallSizes]:
        shared = {peer: self._shared_rows(peer) for peer in self._block.peers}
        return {
            peer: BallSizes(self._smallest[rows], self._own_unions.take(rows))
            for peer, rows in shared.items()
        }

    def hear(self, peer: int, ball_sizes: BallSizes) -> None:
        if len(ball_sizes.smallest):
            rows = self._shared_rows(peer)
            self._smallest[rows] = np.minimum(self._smallest[rows], ball_sizes.smallest)
            self._rows.append(rows[ball_sizes.unions.row_of])
            self._agents.append(ball_sizes.unions.items)

    def beta(self) -> Floats:
        rows, agents = np.concatenate(self._rows), np.concatenate(self._agents)
        unions = Ragged.from_pairs(rows, agents, len(self._smallest))
        return self._block.tightest((self._smallest / unions.sizes)[self._block.resources.own_rows])

    def _shared_rows(self, peer: int) -> Ints:
        resources = self._block.resources
        return distinct(resources.members.row_of[resources.border(peer).ours])


def _return(
    flood: Flood, block: Block, sums: Floats, hop: int, ball_sizes: dict[int, BallSizes]
) -> Program[dict[int, Sums]]:
    """Hand back the sums for the records that came in round `hop`, and add in what comes back."""

    def vet(peer: int, heard: Sums) -> None:
        flood.vet_sums(peer, hop, heard.agents, heard.sums)
        _vet_ball_sizes(heard.ball_sizes, len(ball_sizes.get(peer, NO_SIZES).smallest))

    payloads = {}
    for peer in block.peers:
        agents = flood.first_from(peer, hop)
        owed = sums[flood.agents.searchsorted(agents)]
        payloads[peer] = Sums(agents, owed, ball_sizes.get(peer, NO_SIZES))
    returned = yield from exchange(payloads, Sums, vet)
    for heard in returned.values():
        sums[flood.agents.searchsorted(heard.agents)] += heard.sums
    return returned


def _vet_ball_sizes(ball_sizes: BallSizes, resource_count: int) -> None:
    starts, agents = ball_sizes.unions.starts, ball_sizes.unions.items
    well_formed = (
        len(ball_sizes.smallest) == len(starts) - 1 == resource_count
        and starts[0] == starts.min() == 0
        and starts[-1] == len(agents)
        and ((ball_sizes.smallest >= 1) & (ball_sizes.smallest <= ball_sizes.unions.sizes)).all()
        and ((agents >= 0) & (agents <= ID_MAX)).all()
    )
    require(well_formed, Offence.MALFORMED, "balls that do not fit the shared resources")
