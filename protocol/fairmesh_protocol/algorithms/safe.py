"""The safe rule of Papadimitriou and Yannakakis: equation (2) of the paper."""

from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Algorithm, Program, Proposal


class Safe(Algorithm, frozen=True):
    @property
    def round_count(self) -> int:
        return 0

    def propose(self, block: Block) -> Program[Proposal]:
        yield from ()
        return Proposal(block.safe_values)
