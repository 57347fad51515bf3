"""Records spread outwards one hop a round, and sums come back by the same paths."""

from dataclasses import dataclass, field

import numpy as np

from fairmesh_protocol.algorithms.records import Records
from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, among, distinct, is_ascending, union
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.program import Program, exchange


@dataclass
class _Front:
    """The records that have crossed a link in one direction. Both ends track it by one rule."""

    border: Ints
    layers: list[Ints] = field(default_factory=list)  # The agents of each round.
    agents: Ints = field(default_factory=NO_INTS.copy)
    edges: Ints = field(default_factory=NO_INTS.copy)

    def due(self, records: Records) -> Ints:
        """Whose records may cross next: the border's, and then those one hop from any so far."""
        if not self.layers:
            return self.border
        adjacent = distinct(records.agents[among(records.edges, self.edges)])
        return adjacent[~among(adjacent, self.agents)]

    def extend(self, records: Records) -> None:
        self.layers.append(distinct(records.agents))
        self.agents = union([self.agents, self.layers[-1]])
        self.edges = union([self.edges, records.edges])


class Flood:
    """What a block has learned of the network around it, and from whom."""

    def __init__(self, block: Block) -> None:
        self.records = Records.of(block)
        self.agents = block.agents  # Those whose records we have, in ascending order.
        self._incoming = {peer: _Front(border.theirs) for peer, border in block.borders.items()}
        # Peers that face the same agents of ours hear the same, as all peers of a lone agent do.
        self._audiences = {peer: border.ours.tobytes() for peer, border in block.borders.items()}
        self._outgoing = {
            self._audiences[peer]: _Front(border.ours) for peer, border in block.borders.items()
        }
        self._first_from: list[dict[int, Ints]] = []  # By round, then by peer.

    def spread(self) -> Program[None]:
        """Play one round, in which every record that is new to a link crosses it."""
        news = {audience: self._next_layer(front) for audience, front in self._outgoing.items()}
        payloads = {peer: news[audience] for peer, audience in self._audiences.items()}
        heard = yield from exchange(payloads, Records, self._vet_records)

        parts = [self.records]
        self._first_from.append({})
        for peer, records in heard.items():
            self._incoming[peer].extend(records)
            fresh = records.select(~among(records.agents, self.agents))
            if len(fresh.agents):
                parts.append(fresh)
                self._first_from[-1][peer] = distinct(fresh.agents)
                self.agents = union([self.agents, fresh.agents])
        if len(parts) > 1:
            self.records = Records.merge(parts)

    def first_from(self, peer: int, hop: int) -> Ints:
        """The agents whose records we learned from `peer`, in round `hop`."""
        return self._first_from[hop - 1].get(peer, NO_INTS)

    def vet_sums(self, peer: int, hop: int, agents: Ints, sums: Floats) -> None:
        """A peer may only return sums for the records that we sent it in round `hop`."""
        well_formed = len(agents) == len(sums) and is_ascending(agents) and (sums >= 0).all()
        require(well_formed, Offence.MALFORMED, "sums that are negative or out of order")
        sent = self._outgoing[self._audiences[peer]].layers[hop - 1]
        require(among(agents, sent).all(), Offence.BEYOND_HORIZON, "a sum that is not ours to pass")

    def _next_layer(self, front: _Front) -> Records:
        layer = self.records.select(among(self.records.agents, front.due(self.records)))
        front.extend(layer)
        return layer

    def _vet_records(self, peer: int, records: Records) -> None:
        records.require_well_formed()
        front = self._incoming[peer]
        agents, due = distinct(records.agents), front.due(records)
        repeats = among(agents, front.agents).any()
        require(not repeats, Offence.REPEATED, "a record that has crossed this link before")
        in_reach = among(agents, due).all()
        require(in_reach, Offence.BEYOND_HORIZON, "a record from further than one hop a round")
        require(np.array_equal(agents, due), Offence.MALFORMED, "a neighbour's record is missing")
