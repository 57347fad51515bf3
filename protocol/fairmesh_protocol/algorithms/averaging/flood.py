"""The rounds of averaging: records spread one hop a round, and sums return by the same paths."""

import numpy as np

from fairmesh_protocol.algorithms.averaging.damping import NO_SIZES, BallSizes
from fairmesh_protocol.algorithms.averaging.records import Records
from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, among, distinct, is_ascending, union
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, exchange


class Sums(Payload, frozen=True):
    """For each agent v, the sum of x^u_v over the u whose path to v runs through this link."""

    agents: Ints
    sums: Floats
    ball_sizes: BallSizes  # Sent in the first round back, and empty after that.


class _Frontier:
    """The records that have crossed a link in one direction. Both ends track it by one rule."""

    def __init__(self, border: Ints) -> None:
        self._border = border
        self.layers: list[Ints] = []  # The agents of each round.
        self.agents = self._edges = NO_INTS

    def due(self, records: Records) -> Ints:
        """Whose records may cross next: the border's, and then those one hop from any so far."""
        if not self.layers:
            return self._border
        adjacent = distinct(records.agents[among(records.edges, self._edges)])
        return adjacent[~among(adjacent, self.agents)]

    def extend(self, records: Records) -> None:
        self.layers.append(distinct(records.agents))
        self.agents = union([self.agents, self.layers[-1]])
        self._edges = union([self._edges, records.edges])


class Flood:
    """What a block has learned of the network around it, and from whom."""

    def __init__(self, block: Block) -> None:
        self.records = Records.of(block)
        self.agents = block.agents  # Those whose records we have, in ascending order.
        borders = block.borders.items()
        self._incoming = {peer: _Frontier(border.theirs) for peer, border in borders}
        # Peers that face the same agents of ours get the same records, so they share a frontier.
        self._groups = {peer: border.ours.tobytes() for peer, border in borders}
        self._outgoing = {self._groups[peer]: _Frontier(border.ours) for peer, border in borders}
        self._learned: list[dict[int, Ints]] = []  # The agents new to us, by round and by peer.

    def spread_records(self) -> Program[None]:
        """Play one round, in which every record that is new to a link crosses it."""
        layers = {}
        for group, frontier in self._outgoing.items():
            due = frontier.due(self.records)
            layers[group] = self.records.select(among(self.records.agents, due))
            frontier.extend(layers[group])
        payloads = {peer: layers[group] for peer, group in self._groups.items()}
        received = yield from exchange(payloads, Records, self._vet_records)

        parts = [self.records]
        self._learned.append({})
        for peer, records in received.items():
            self._incoming[peer].extend(records)
            new = records.select(~among(records.agents, self.agents))
            if len(new.agents):
                parts.append(new)
                self._learned[-1][peer] = distinct(new.agents)
                self.agents = union([self.agents, new.agents])
        if len(parts) > 1:
            self.records = Records.merge(parts)

    def return_sums(
        self, sums: Floats, hop: int, ball_sizes: dict[int, BallSizes]
    ) -> Program[dict[int, BallSizes]]:
        """Play one round: send back the sums for the records that came in round `hop`.

        Adds the peers' sums to `sums`, and returns the ball sizes that came with them.
        """

        def vet(peer: int, theirs: Sums) -> None:
            self._vet_sums(peer, hop, theirs.agents, theirs.sums)
            theirs.ball_sizes.require_well_formed(len(payloads[peer].ball_sizes.smallest))

        payloads = {}
        for peer in self._incoming:
            agents = self._learned[hop - 1].get(peer, NO_INTS)
            owed = sums[self.agents.searchsorted(agents)]
            payloads[peer] = Sums(agents, owed, ball_sizes.get(peer, NO_SIZES))
        received = yield from exchange(payloads, Sums, vet)
        for theirs in received.values():
            sums[self.agents.searchsorted(theirs.agents)] += theirs.sums
        return {peer: theirs.ball_sizes for peer, theirs in received.items()}

    def _vet_records(self, peer: int, records: Records) -> None:
        records.require_well_formed()
        frontier = self._incoming[peer]
        agents, due = distinct(records.agents), frontier.due(records)
        repeats = among(agents, frontier.agents).any()
        require(not repeats, Offence.REPEATED, "a record that has crossed this link before")
        in_reach = among(agents, due).all()
        require(in_reach, Offence.BEYOND_HORIZON, "a record from further than one hop a round")
        require(np.array_equal(agents, due), Offence.MALFORMED, "a neighbour's record is missing")

    def _vet_sums(self, peer: int, hop: int, agents: Ints, sums: Floats) -> None:
        """A peer may only return sums for the records that we sent it in round `hop`."""
        well_formed = len(agents) == len(sums) and is_ascending(agents) and (sums >= 0).all()
        require(well_formed, Offence.MALFORMED, "sums that are negative or out of order")
        sent = self._outgoing[self._groups[peer]].layers[hop - 1]
        require(among(agents, sent).all(), Offence.BEYOND_HORIZON, "a sum that is not ours to pass")
