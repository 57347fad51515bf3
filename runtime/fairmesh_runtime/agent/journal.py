"""What a run's block writes down before a grant leaves, so that a restart cannot take it back."""

import errno
import zlib
from contextlib import suppress
from typing import IO, Any

from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Violation
from fairmesh_protocol.rounds import Outcome, Participant
from fairmesh_protocol.shares import Shares, Statement
from fairmesh_protocol.wire import decode, encode

NO_ROOM = {errno.ENOSPC, errno.EDQUOT}
_CHECKSUM_BYTES = 4


class Journal:
    """This one keeps nothing, and is for a block that will not be restarted."""

    def recall(self, block: Block) -> Outcome | None:
        """How the block's run has ended. None if it is new."""

    def record(self, participant: Participant) -> None:
        pass


class RunJournal(Journal):
    """Within a run, a restarted block has lost its place in the rounds. It uses what it holds."""

    def __init__(self, file: IO[bytes], restarted: bool) -> None:
        self._file, self._restarted = file, restarted

    def recall(self, block: Block) -> Outcome | None:
        if not self._restarted:
            return None
        shares = Shares.restored(block, read_entry(self._file, Statement))
        return Outcome(block.id, shares.values, shares.ledger(), restarted=True)

    def record(self, participant: Participant) -> None:
        write_entry(self._file, encode(participant.shares.statement()))


def write_entry(file: IO[bytes], body: bytes) -> None:
    """In place, with a checksum. On a full disk it leaves the file empty."""
    data = zlib.crc32(body).to_bytes(_CHECKSUM_BYTES) + body
    file.seek(0)
    written = 0
    with suppress(OSError):
        written = file.write(data)
    file.truncate(written if written == len(data) else 0)


def read_entry(file: IO[bytes], kind: type) -> Any:
    """None if it is torn or empty. The block then holds nothing, which is always safe."""
    file.seek(0)
    checksum, body = file.read(_CHECKSUM_BYTES), file.read()
    with suppress(Violation):
        if checksum == zlib.crc32(body).to_bytes(_CHECKSUM_BYTES):
            return decode(body, kind)
    return None
