"""One epoch of one region: roll call, recount, repair and escrow, and what they leave behind."""

from collections.abc import Collection, Mapping

import numpy as np

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Program, Proposal, Publish, Work
from fairmesh_protocol.rounds import Participant, Send
from fairmesh_protocol.service.cut import Cut
from fairmesh_protocol.service.holdings import ROUNDING, Holdings
from fairmesh_protocol.service.proposals import Proposals
from fairmesh_protocol.service.recount import recount
from fairmesh_protocol.service.repair import Repair, Repairer, Scope
from fairmesh_protocol.service.roll_call import Present, Roster, call_roll, present
from fairmesh_protocol.service.rows import Key
from fairmesh_protocol.service.working_copy import WorkingCopy
from fairmesh_protocol.shares import Shares

EPOCH_EXTRA_ROUNDS = 2  # The roll call and the recount.
SHORT = 1 - 1e-9


class EpochPlay:
    """It plays on the rows as they were when it began, whatever patches come meanwhile."""

    def __init__(
        self,
        holdings: Holdings,
        proposals: Proposals,
        repairer: Repairer,
        cut: Cut,
        shared: Mapping[int, Collection[Key]],  # The region's rows, by peer.
        cold: bool,
        incarnation: int,
    ) -> None:
        self._holdings, self._proposals, self._repairer = holdings, proposals, repairer
        self._cut, self._cold, self._incarnation = cut, cold, incarnation
        self._present = present(holdings, shared, incarnation)
        self.round_count = repairer.round_count(cold) + EPOCH_EXTRA_ROUNDS
        self.may_end_early = repairer.algorithm.may_end_early
        self.outdated: set[str] = set()  # Agents whose rows differ from those of the cut.
        self.repair: Repair | None = None
        self.copy = WorkingCopy(holdings, cut)
        self.participant = Participant(cut.for_escrow, self, self.copy.shares)
        self._published: dict[str, float] | None = None  # The values, just before giving.

    @property
    def shares(self) -> Shares:
        return self.copy.shares

    def advance(self) -> Send | Work | Publish | None:
        if self._published is not None:
            self.copy.keep_what_is_in_use(self._published, self.outdated)
            self._published = None
        step = self.participant.advance()
        if self.repair is None:  # It is not yet time for the escrow.
            return step
        if not isinstance(step, Send | Work) or self.participant.granting:
            self._write_back()
        if isinstance(step, Publish):
            self._published = {v: self._holdings.values.get(v, 0.0) for v in self._cut.agents}
        return step

    def propose(self, block: Block) -> Program[Proposal]:
        cut = self._cut
        heard = yield from call_roll(self._present)
        roster = Roster(cut.rows, self._present, heard)
        room = yield from self._recount(roster, heard)
        last = np.where(cut.stopped, 0.0, self._proposals.of(cut.agents))
        if self._repairer.plans_with_room:
            roster.leave_out(self.participant.losses)
        block, keys = cut.for_algorithm(roster.idle)
        scope = Scope(block, keys, cut.agents, cut.hops, cut.awake, last, room, self._cold)
        self.repair = yield from self._repairer.repair(scope)
        proposed: Floats = np.where(cut.stopped, 0.0, self.repair.values)
        self._proposals.set(cut.agents, proposed)
        self.outdated |= self._holdings.give_up_claims(row.key for row in cut.bounds)
        free = cut.awake & ~cut.stopped
        free[self.shares.block.stopped] = False  # The region has none of their bounds.
        self.shares.ceiling = np.where(free, np.inf, proposed)
        return Proposal(proposed)

    def restless(self) -> list[str]:
        """Once it has finished: the sleepers that the algorithm would move, or that lack shares."""
        assert self.repair is not None
        cut, values = self._cut, self._holdings.values
        allowed, sleepers = self._allowed(), np.flatnonzero(~cut.awake).tolist()
        short = [
            cut.agents[v] for v in sleepers if values.get(cut.agents[v], 0) < SHORT * allowed[v]
        ]
        return [agent for agent in (*short, *self.repair.restless) if agent in values]

    def _recount(self, roster: Roster, heard: Mapping[int, Present]) -> Program[dict[Key, float]]:
        """Returns the fraction of each bound that those who play hold."""
        holdings, cut, copy = self._holdings, self._cut, self.copy
        if roster.differs:
            cut.lay_out(roster.rows)
            self.participant.shares = copy.renew()
            copy.bar(roster.strangers)
        yield Publish()  # What an agent has lost by a patch is counted as free from here on.
        in_doubt = [holdings.has_unknown_use(row) for row in copy.bounds]
        copy.take_freed(in_doubt)
        keys = [row.key for row in copy.bounds]
        uncertain = np.logical_or(in_doubt, [key in roster.strangers for key in keys])
        incarnations = {peer: theirs.incarnation for peer, theirs in heard.items()}
        incarnations[holdings.block] = self._incarnation
        complete, room = yield from recount(copy.shares, copy.claimed, incarnations, uncertain)
        lowered = copy.write_back()
        decided = [key for key, is_complete in zip(keys, complete, strict=True) if is_complete]
        holdings.fit(lowered)
        holdings.give_up_claims(decided)
        return dict(zip(keys, room.tolist(), strict=True))

    def _allowed(self) -> Floats:
        """The values as far as the region's own rows are concerned."""
        values, unbounded = self.shares.values, self.shares.block.stopped
        values[unbounded] = self.shares.ceiling[unbounded]
        return values

    def _write_back(self) -> None:
        holdings, cut = self._holdings, self._cut
        self.copy.write_back()
        needs = self.copy.needs(self.outdated)
        allowed = zip(cut.agents, self._allowed().tolist(), cut.awake.tolist(), strict=True)
        for agent, value, awake in allowed:
            if agent not in holdings.values:  # It has left.
                continue
            if not awake or agent in self.outdated:
                # After a cut, the shares that it is about to keep cover less than it proposed.
                value = min(value, holdings.cover(agent, needs.get(agent, {})))
            if abs(value - holdings.values[agent]) > ROUNDING * value:
                holdings.set_value(agent, value)
