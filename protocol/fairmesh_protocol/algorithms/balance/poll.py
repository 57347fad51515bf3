"""How blocks find out, with no coordinator, whether their certificate proves the gap.

They elect the lowest id as the root of a tree, add their figures up along it, and flood the
sum. Each phase has a fixed number of rounds, so all blocks end in the same one.
"""

from collections.abc import Callable
from functools import reduce

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, Parted, require
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, exchange


def poll_rounds(height: int) -> int:
    return 4 * height + 2


class Ballot(Payload, frozen=True):
    """On the way up, only a block's parent is given its figures. On the way down, all peers are."""

    root: int
    spanning: bool  # Whether all blocks below it have only peers with the same root.
    figures: Floats | None


def poll(
    block: Block,
    height: int,
    figures: Floats,
    add: Callable[[Floats, Floats], Floats],
    judge: Callable[[Floats], bool],
) -> Program[tuple[Floats | None, bool]]:
    """The sum of all connected blocks' figures, and whether it passes `judge`.

    There is no sum if the tree is higher than `height`.
    """

    def vet(_: int, ballot: Ballot) -> None:
        theirs = ballot.figures
        fitting = theirs is None or (len(theirs) == len(figures) and abs(theirs).max() < 1e30)
        require(fitting, Offence.MALFORMED, "figures that do not fit the poll")

    root, parent, peers = block.id, None, block.peers
    for _ in range(height):
        for peer, theirs in (yield from exchange(dict.fromkeys(peers, root), int, _any)).items():
            if theirs < root:
                root, parent = theirs, peer

    total, spanning = figures, True
    for _ in range(height + 1):
        ballots = {
            peer: Ballot(root, spanning, total if peer == parent else None) for peer in peers
        }
        heard = yield from exchange(ballots, Ballot, vet)
        spanning = all(b.root == root and (b.figures is None or b.spanning) for b in heard.values())
        total = reduce(add, (b.figures for b in heard.values() if b.figures is not None), figures)

    found = total if parent is None and spanning else None
    for _ in range(2 * height):  # With time to go round a block that has died meanwhile.
        heard = yield from exchange(dict.fromkeys(peers, Ballot(root, True, found)), Ballot, vet)
        sums = (found, *(ballot.figures for ballot in heard.values()))
        found = next((each for each in sums if each is not None), None)

    passed = found is not None and judge(found)

    def vet_decision(_: int, theirs: bool) -> None:
        if theirs != passed:  # Only after a fault, which can keep the sum from some.
            raise Parted("it decided otherwise on whether to go on")

    yield from exchange(dict.fromkeys(peers, passed), bool, vet_decision)
    return found, passed


def _any(peer: int, root: int) -> None:
    """A false root can only keep the poll from an answer."""
