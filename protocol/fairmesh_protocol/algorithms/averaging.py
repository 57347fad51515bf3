"""Local averaging: section 5.1 of the paper, in 2R rounds.

Each agent u gathers its ball V^u and solves LP (9) on it. Only u may solve that LP: its optimum
is rarely unique, and the proof of feasibility needs everyone to use the same x^u. So the values
travel back to their owners, who apply equation (10).
"""

from collections.abc import Sequence
from functools import partial
from importlib import import_module

import numpy as np

from fairmesh_protocol.algorithms.atlas import Atlas
from fairmesh_protocol.algorithms.fill import FILL_ROUNDS, fill
from fairmesh_protocol.algorithms.flood import Flood
from fairmesh_protocol.algorithms.neighbourhood import Neighbourhood
from fairmesh_protocol.arrays import (
    NO_INTS,
    Floats,
    Ints,
    Ragged,
    among,
    distinct,
    group_minima,
)
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import ID_MAX
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Algorithm, Duals, Program, Proposal, Work, exchange

BATCH = 64  # Balls between two chances to report progress or be cancelled.


class Reach(Payload, frozen=True):
    """For each resource that two blocks share, what the sender's members add to n_i and U_i."""

    smallest: Ints  # The size of their smallest ball.
    unions: Ragged  # The ids in any of their balls.


NO_REACH = Reach(NO_INTS, Ragged.singletons(NO_INTS))


class Sums(Payload, frozen=True):
    """For each agent v, the sum of x^u_v over the u whose path to v runs through this link."""

    agents: Ints
    sums: Floats
    reach: Reach  # Rides along in the first round back, and is empty after that.


class Averaging(Algorithm, frozen=True):
    radius: int
    fill: bool = False

    @property
    def round_count(self) -> int:
        return 2 * self.radius + self.fill * FILL_ROUNDS

    def propose(self, block: Block) -> Program[Proposal]:
        flood = Flood(block)
        for _ in range(self.radius):
            yield from flood.spread()

        local = _LocalSolutions(block, Atlas(flood.records, self.oblivious), self.radius)
        yield from local.solve()

        damping = _Damping(block, local)
        for hop in range(self.radius, 0, -1):
            reach = damping.announcements() if hop == self.radius else {}
            for peer, heard in (yield from _return(flood, block, local.sums, hop, reach)).items():
                damping.hear(peer, heard.reach)

        values = damping.beta() * local.sums[local.own_places] / local.ball_sizes
        if self.fill:
            values = yield from fill(Neighbourhood(block), values, self.oblivious)
        return Proposal(values, local.duals)

    def certify(self, reported: Sequence[Duals]) -> Duals | None:
        return _certify(reported, self.oblivious)

    def preload(self) -> None:
        import_module("fairmesh_protocol.algorithms.highs")


def _certify(candidates: Sequence[Duals], oblivious: bool) -> Duals | None:
    if not candidates:
        return None
    if oblivious:  # Every agent can pay its own LP's prices, and so the highest of any.
        highest = Duals.greatest(candidates)
        return Duals.of_one_party(highest.resources, highest.prices)
    # Each local LP relaxes the whole, so the least ω^u is the best bound on the optimum.
    return min(candidates, key=lambda duals: duals.bound)


class _LocalSolutions:
    """Σ x^u over the block's agents u, for every agent in the atlas."""

    def __init__(self, block: Block, atlas: Atlas, radius: int) -> None:
        self.atlas, self.radius = atlas, radius
        self.own_places = atlas.agents.searchsorted(block.agents)
        self.ball_sizes = np.zeros(len(block.agents), np.int64)
        self.sums = np.zeros(len(atlas.agents))
        self.duals: Duals | None = None
        self._owners: dict[bytes, list[int]] = {}  # Identical balls need only one solve.

    def solve(self) -> Program[None]:
        for start in range(0, len(self.own_places), BATCH):
            yield Work(partial(self._find_balls, slice(start, start + BATCH)), 0.0)
        balls = list(self._owners)
        for start in range(0, len(balls), BATCH):
            yield Work(partial(self._solve_balls, balls[start : start + BATCH]), start / len(balls))

    def _find_balls(self, batch: slice) -> None:
        balls = self.atlas.balls(Ragged.singletons(self.own_places[batch]), self.radius)
        self.ball_sizes[batch] = balls.sizes
        for row, owner in enumerate(self.own_places[batch].tolist()):
            self._owners.setdefault(balls[row].tobytes(), []).append(owner)

    def _solve_balls(self, balls: list[bytes]) -> None:
        from fairmesh_protocol.algorithms.highs import Solver  # No other algorithm pays for HiGHS.

        solver = Solver()
        found = [self.duals] if self.duals else []
        for ball in balls:
            if problem := self.atlas.local_lp(np.frombuffer(ball, np.int64)):
                places, lp = problem
                solution = solver.solve(lp)
                self.sums[places] += len(self._owners[ball]) * solution.x
                found.append(self._vouched_for(solution.duals, self._owners[ball]))
        self.duals = _certify(found, self.atlas.one_party)

    def _vouched_for(self, duals: Duals, owners: list[int]) -> Duals:
        """With one party, only the prices at a ball's centre: those at its rim are inflated."""
        if not self.atlas.one_party:
            return duals
        central = among(duals.resources, self.atlas.resources_of(np.array(owners)))
        prices = duals.prices[central] / duals.weights[0]
        return Duals.of_one_party(duals.resources[central], prices)


class _Damping:
    """β_v of equation (10), which takes the balls of all members of v's resources."""

    def __init__(self, block: Block, local: _LocalSolutions) -> None:
        self._block = block
        rows, count = block.resources.own_rows, len(block.resources.ids)
        smallest = group_minima(rows, local.ball_sizes[block.users], count)
        self._smallest = smallest.astype(np.int64)
        members = Ragged.from_pairs(rows, local.own_places[block.users], count)
        places = local.atlas.balls(members, local.radius)
        self._own_unions = Ragged(places.starts, local.atlas.agents[places.items])
        self._rows, self._agents = [places.row_of], [self._own_unions.items]

    def announcements(self) -> dict[int, Reach]:
        shared = {peer: self._shared_rows(peer) for peer in self._block.peers}
        return {
            peer: Reach(self._smallest[rows], self._own_unions.take(rows))
            for peer, rows in shared.items()
        }

    def hear(self, peer: int, reach: Reach) -> None:
        if len(reach.smallest):
            rows = self._shared_rows(peer)
            self._smallest[rows] = np.minimum(self._smallest[rows], reach.smallest)
            self._rows.append(rows[reach.unions.row_of])
            self._agents.append(reach.unions.items)

    def beta(self) -> Floats:
        rows, agents = np.concatenate(self._rows), np.concatenate(self._agents)
        unions = Ragged.from_pairs(rows, agents, len(self._smallest))
        return self._block.tightest((self._smallest / unions.sizes)[self._block.resources.own_rows])

    def _shared_rows(self, peer: int) -> Ints:
        resources = self._block.resources
        return distinct(resources.members.row_of[resources.border(peer).ours])


def _return(
    flood: Flood, block: Block, sums: Floats, hop: int, reach: dict[int, Reach]
) -> Program[dict[int, Sums]]:
    """Hand back the sums for the records that came in round `hop`, and add in what comes back."""

    def vet(peer: int, heard: Sums) -> None:
        flood.vet_sums(peer, hop, heard.agents, heard.sums)
        _vet_reach(heard.reach, len(reach.get(peer, NO_REACH).smallest))

    payloads = {}
    for peer in block.peers:
        agents = flood.first_from(peer, hop)
        owed = sums[flood.agents.searchsorted(agents)]
        payloads[peer] = Sums(agents, owed, reach.get(peer, NO_REACH))
    returned = yield from exchange(payloads, Sums, vet)
    for heard in returned.values():
        sums[flood.agents.searchsorted(heard.agents)] += heard.sums
    return returned


def _vet_reach(reach: Reach, resource_count: int) -> None:
    starts, agents = reach.unions.starts, reach.unions.items
    well_formed = (
        len(reach.smallest) == len(starts) - 1 == resource_count
        and starts[0] == starts.min() == 0
        and starts[-1] == len(agents)
        and ((reach.smallest >= 1) & (reach.smallest <= reach.unions.sizes)).all()
        and ((agents >= 0) & (agents <= ID_MAX)).all()
    )
    require(well_formed, Offence.MALFORMED, "balls that do not fit the shared resources")
