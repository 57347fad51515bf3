"""One epoch of one region: roll call, repair, recount and escrow, and what they leave behind."""

import zlib
from collections.abc import Collection, Mapping

import numpy as np

from fairmesh_protocol.arrays import Floats, Ints
from fairmesh_protocol.block import Block
from fairmesh_protocol.messages import Start
from fairmesh_protocol.program import Program, Proposal, Publish, Work
from fairmesh_protocol.rounds import Participant, Send
from fairmesh_protocol.service.cut import Cut
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.proposals import Proposals
from fairmesh_protocol.service.recount import Present, call_roll, recount
from fairmesh_protocol.service.repair import Repair, Repairer, Scope
from fairmesh_protocol.service.rows import Key
from fairmesh_protocol.shares import Shares
from fairmesh_protocol.wire import encode

EPOCH_EXTRA_ROUNDS = 2  # The roll call and the recount.
ROUNDING = 1e-11  # A value that would change by a smaller part stays as it is.
SHORT = 1 - 1e-9


class EpochPlay:
    """It works on a copy of the shares, and writes them back whenever they are about to matter."""

    def __init__(
        self,
        holdings: Holdings,
        proposals: Proposals,
        repairer: Repairer,
        cut: Cut,
        shared: Mapping[int, Collection[Key]],  # The region's rows, by peer.
        start: Start,
        incarnation: int,
    ) -> None:
        self._holdings, self._proposals, self._repairer = holdings, proposals, repairer
        self._cut, self._start = cut, start
        self._present = {peer: self._presence(keys, incarnation) for peer, keys in shared.items()}
        self._incarnation = incarnation
        self.round_count = repairer.round_count(start) + EPOCH_EXTRA_ROUNDS
        self.may_end_early = repairer.algorithm.may_end_early
        self.outdated: set[str] = set()  # Agents whose numbers have changed since the cut.
        self.repair: Repair | None = None
        self.shares = shares = Shares(cut.for_escrow)
        stakes = (holdings.stakes[row.key].held.values() for row in cut.bounds)
        shares.held = np.array([units for held in stakes for units in held], np.int64)
        shares.frozen = np.flatnonzero([row.frozen for row in cut.bounds])
        self._held: Ints = shares.held.copy()  # As last written back.
        self.participant = Participant(cut.for_escrow, self, shares)

    def note_stuck(self, agents: Collection[str]) -> None:
        self.shares.stuck = np.intersect1d(self._cut.ids_of(agents), self.shares.block.agents)

    def advance(self) -> Send | Work | Publish | None:
        step = self.participant.advance()
        if not isinstance(step, Send | Work) or self.participant.granting:
            self._write_back()
        return step

    def propose(self, block: Block) -> Program[Proposal]:
        cut = self._cut
        heard = yield from call_roll(self._present)
        stopped = [agent for present in heard.values() for agent in present.stopped]
        last = np.where(cut.stopped, 0.0, self._proposals.of(cut.agents))
        scope = Scope(
            *cut.for_algorithm(stopped), cut.agents, cut.hops, cut.awake, last, self._start
        )
        self.repair = yield from self._repairer.repair(scope)
        proposed: Floats = np.where(cut.stopped, 0.0, self.repair.values)
        self._proposals.set(cut.agents, proposed)
        incarnations = {peer: present.incarnation for peer, present in heard.items()}
        yield from recount(self.shares, incarnations | {block.id: self._incarnation})
        self.shares.ceiling = np.where(cut.awake & ~cut.stopped, np.inf, proposed)
        return Proposal(proposed)

    def restless(self) -> list[str]:
        """Once it has finished: the sleepers that the algorithm would move, or that lack shares."""
        assert self.repair is not None
        cut, values = self._cut, self._holdings.values
        sleepers = zip(
            *(a[~cut.awake].tolist() for a in (np.arange(len(cut.agents)), self._allowed()))
        )  # noqa: B905
        short = [
            cut.agents[v] for v, allowed in sleepers if values[cut.agents[v]] < SHORT * allowed
        ]
        return [*short, *self.repair.restless]

    def _presence(self, keys: Collection[Key], incarnation: int) -> Present:
        holdings = self._holdings
        rows = [holdings.rows[key] for key in sorted(keys)]
        facts = [(r.kind, r.name, r.scale, r.members, r.homes, r.joined, r.frozen) for r in rows]
        stopped = holdings.stopped and holdings.stopped & {v for row in rows for v in row.members}
        return Present(incarnation, zlib.crc32(encode(facts)), sorted(stopped))

    def _allowed(self) -> Floats:
        """The values as far as the region's own rows are concerned."""
        values, unbounded = self.shares.values, self.shares.block.stopped
        values[unbounded] = self.shares.ceiling[unbounded]
        return values

    def _write_back(self) -> None:
        holdings, cut, held = self._holdings, self._cut, self.shares.held
        rows = self.shares.block.resources
        slots = np.flatnonzero(held != self._held)
        columns = (rows.own_rows[slots], self.shares.block.users[slots], held[slots])
        for row, place, units in zip(*(column.tolist() for column in columns), strict=True):
            holdings.set_held(cut.bounds[row].key, cut.agents[place], units)
        self._held = held.copy()
        allowed = zip(cut.agents, self._allowed().tolist(), cut.awake.tolist(), strict=True)
        for agent, value, awake in allowed:
            if not awake or agent in self.outdated:
                value = min(value, holdings.cover(agent))
            if abs(value - holdings.values[agent]) > ROUNDING * value:
                holdings.set_value(agent, value)
