"""The safe rule of Papadimitriou and Yannakakis: equation (2) of the paper."""

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Algorithm, Program, Proposal


def safe_values(block: Block) -> Floats:
    """The most that each agent may use if every resource is split evenly among its members."""
    return block.tightest(block.even_values)


class Safe(Algorithm, frozen=True):
    @property
    def round_count(self) -> int:
        return 0

    def propose(self, block: Block) -> Program[Proposal]:
        yield from ()
        return Proposal(safe_values(block))
