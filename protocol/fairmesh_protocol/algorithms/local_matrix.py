"""A block's rows of A and C, and the round that fetches the values to multiply them by."""

import numpy as np

from fairmesh_protocol.arrays import FEW, Floats, Ints, group_sums
from fairmesh_protocol.block import Block, Rows
from fairmesh_protocol.errors import Offence, Violation, require
from fairmesh_protocol.limits import COEFFICIENT_MAX, COEFFICIENT_MIN, VALUE_MAX
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, exchange

TINY = 1e-300  # In place of a total of 0, for dividing by it or taking its logarithm.


class FirstPayload(Payload, frozen=True):
    """The first round: the sender's coefficients in the rows shared with the peer, by slot."""

    uses: Floats
    gains: Floats
    numbers: Floats


class LocalMatrix:
    """A block's rows as one sparse matrix, resources first, with all members' coefficients.

    The columns are the block's agents, and then each peer's agents that are in one of its rows.
    A lost peer's agents keep their even shares and serve no one, so the loads are fractions of
    the capacity that is left.
    """

    def __init__(self, block: Block) -> None:
        self.block = block
        resources, parties = block.resources, block.parties
        self.resource_count = len(resources.ids)
        self.row_count = self.resource_count + len(parties.ids)
        self._party_slots_start = len(resources.homes)
        self.rows = np.concatenate(
            [resources.members.row_of, self.resource_count + parties.members.row_of]
        )
        self.coefficients = np.concatenate([resources.coefficients, parties.coefficients])
        self.own_slots = np.flatnonzero(self.coefficients)

        borders = block.borders
        known = np.concatenate([block.agents, *(border.theirs for border in borders.values())])
        order = known.argsort()
        members = np.concatenate([resources.members.items, parties.members.items])
        self.columns: Ints = order[known.searchsorted(members, sorter=order)]
        self._width = len(known)
        self._spans: dict[int, slice] = {}
        start = len(block.agents)
        for peer, border in borders.items():
            self._spans[peer] = slice(start, start + len(border.theirs))
            start += len(border.theirs)
        self._outgoing = {
            peer: block.agents.searchsorted(border.ours) for peer, border in borders.items()
        }
        self.live_sizes = np.bincount(self.rows)
        self._has_coefficients = False

    def _first_exchange(self, numbers: Floats) -> Program[Floats]:
        """The first round carries our coefficients too."""
        self._has_coefficients = True
        resources, parties = self.block.resources, self.block.parties

        def vet(peer: int, theirs: FirstPayload) -> None:
            _vet_coefficients(resources, peer, theirs.uses)
            _vet_coefficients(parties, peer, theirs.gains)
            self._vet_numbers(peer, theirs.numbers)

        payloads = {
            peer: FirstPayload(
                resources.coefficients[resources.border(peer).ours],
                parties.coefficients[parties.border(peer).ours],
                numbers[ours],
            )
            for peer, ours in self._outgoing.items()
        }
        received = yield from exchange(payloads, FirstPayload, vet)
        for peer, theirs in received.items():
            self.coefficients[self._slots_of(peer)] = np.concatenate([theirs.uses, theirs.gains])
        return self._assemble(numbers, {peer: theirs.numbers for peer, theirs in received.items()})

    def exchange(self, numbers: Floats) -> Program[Floats]:
        """Play one round: send a number for each of our agents, and return everyone's."""
        if not self._has_coefficients:
            return (yield from self._first_exchange(numbers))
        if len(numbers) == 1:  # A lone agent broadcasts, which is encoded only once.
            payloads = dict.fromkeys(self._outgoing, numbers)
        else:
            payloads = {peer: numbers[ours] for peer, ours in self._outgoing.items()}
        return self._assemble(numbers, (yield from exchange(payloads, Floats, self._vet_numbers)))

    def totals(self, values: Floats) -> Floats:
        """Each resource's load and each party's benefit."""
        terms = values[self.columns]
        terms *= self.coefficients
        return group_sums(self.rows, terms, self.row_count)

    def tightest(self, limits: Floats) -> Floats:
        """Each of our agents' least limit, given one for each resource."""
        return self.block.tightest(limits[self.block.resources.own_rows])

    def _assemble(self, own: Floats, received: dict[int, Floats]) -> Floats:
        """A number for every column. A peer that sent nothing is lost from now on."""
        if len(received) < len(self._outgoing):
            for peer in self._outgoing.keys() - received.keys():
                self._drop_peer(peer)
        vector = np.zeros(self._width)
        vector[: len(own)] = own
        for peer, numbers in received.items():
            vector[self._spans[peer]] = numbers
        return vector

    def _drop_peer(self, peer: int) -> None:
        del self._outgoing[peer]
        before = self.live_sizes
        self.live_sizes = before - np.bincount(self.rows[self._slots_of(peer)], None, len(before))
        uses = slice(self._party_slots_start)
        self.coefficients[uses] *= (before / self.live_sizes)[self.rows[uses]]

    def _slots_of(self, peer: int) -> Ints:
        uses, gains = self.block.resources.border(peer), self.block.parties.border(peer)
        return np.concatenate([uses.theirs, self._party_slots_start + gains.theirs])

    def _vet_numbers(self, peer: int, numbers: Floats) -> None:
        span = self._spans[peer]
        if len(numbers) != span.stop - span.start:
            raise Violation(Offence.MALFORMED, "too many or few values")
        ends = numbers.tolist() if len(numbers) <= FEW else (numbers.min(), numbers.max())
        if not (min(ends) >= 0 and max(ends) <= VALUE_MAX):
            raise Violation(Offence.MALFORMED, "a value out of range")


def _vet_coefficients(rows: Rows, peer: int, coefficients: Floats) -> None:
    fitting = len(coefficients) == len(rows.border(peer).theirs)
    in_range = (coefficients >= COEFFICIENT_MIN) & (coefficients <= COEFFICIENT_MAX)
    require(fitting and in_range.all(), Offence.MALFORMED, "coefficients that do not fit the rows")
