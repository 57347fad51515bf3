"""What a block writes down before a grant leaves, so that a restart cannot take the grant back."""

import zlib
from typing import IO

from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Violation
from fairmesh_protocol.rounds import Outcome
from fairmesh_protocol.shares import Shares, Statement
from fairmesh_protocol.wire import decode, encode

_CHECKSUM_BYTES = 4


class Journal:
    """One checksummed statement, rewritten in place. The file outlives the process, not the run."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._written = b""

    def write(self, shares: Shares) -> None:
        body = encode(shares.statement())
        if body != self._written:
            self._file.seek(0)
            self._file.write(zlib.crc32(body).to_bytes(_CHECKSUM_BYTES) + body)
            self._file.truncate()
            self._file.flush()
            self._written = body

    def read(self) -> Statement | None:
        self._file.seek(0)
        checksum, body = self._file.read(_CHECKSUM_BYTES), self._file.read()
        if checksum != zlib.crc32(body).to_bytes(_CHECKSUM_BYTES):
            return None
        try:
            statement: Statement = decode(body, Statement)
        except Violation:
            return None
        return statement


def revive(block: Block, journal: Journal) -> Outcome:
    """A restarted block has lost its place in the rounds. It uses what it still holds."""
    shares = Shares.restored(block, journal.read())
    return Outcome(block.id, shares.values, shares.statement().ledger, restarted=True)
