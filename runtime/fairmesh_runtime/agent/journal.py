"""What a block writes down before a grant leaves, so that a restart cannot take the grant back."""

import fcntl
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Final, Literal

from fairmesh_protocol.block import Block
from fairmesh_protocol.epochs import SingleEpoch
from fairmesh_protocol.errors import LocalError, Violation
from fairmesh_protocol.holdings import Holdings
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.rounds import Outcome
from fairmesh_protocol.shares import Shares, Statement
from fairmesh_protocol.wire import decode, encode

JOURNAL_VERSION: Final = 2
_CHECKSUM_BYTES = 4


class Journal:
    """This one keeps nothing, and is for a block that will not be restarted."""

    def recall(self, block: Block) -> Holdings | Outcome | None:
        """The shares to go on with, or else how the block's run has ended. None if it is new."""

    def record(self, epochs: SingleEpoch) -> None:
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

    def record(self, epochs: SingleEpoch) -> None:
        write_entry(self._file, encode(epochs.shares.statement()))


class Entry(Payload, frozen=True):
    """What a service keeps in its state folder."""

    version: Literal[1, 2]  # In version 1, the id did not outlast the launcher.
    service: bytes
    holdings: Holdings


class ServiceJournal(Journal):
    def __init__(self, file: IO[bytes], service: bytes, durable: bool = True) -> None:
        self._file, self._service, self._durable = file, service, durable
        self._written = b""

    def recall(self, block: Block) -> Holdings | None:
        entry = read_entry(self._file, Entry)
        return entry.holdings if entry and entry.service == self._service else None

    def record(self, epochs: SingleEpoch) -> None:
        holdings = Holdings.of(epochs.local, epochs.shares)
        if (body := encode(Entry(JOURNAL_VERSION, self._service, holdings))) != self._written:
            self._written = body if write_entry(self._file, body) else b""
            if self._durable:
                os.fsync(self._file.fileno())


def write_entry(file: IO[bytes], body: bytes) -> bool:
    """In place, with a checksum. On a full disk it leaves the file empty, and returns False."""
    data = zlib.crc32(body).to_bytes(_CHECKSUM_BYTES) + body
    file.seek(0)
    written = 0
    with suppress(OSError):
        written = file.write(data)
    file.truncate(written if written == len(data) else 0)
    return written == len(data)


def read_entry(file: IO[bytes], kind: type) -> Any:
    """None if it is torn or empty. The block then holds nothing, which is always safe."""
    file.seek(0)
    checksum, body = file.read(_CHECKSUM_BYTES), file.read()
    with suppress(Violation):
        if checksum == zlib.crc32(body).to_bytes(_CHECKSUM_BYTES):
            return decode(body, kind)
    return None


def journal_path(folder: str, block: int) -> Path:
    return Path(folder).expanduser() / f"block-{block}.journal"


def journal_paths(folder: Path) -> dict[int, Path]:
    """Those that there are, by block."""
    found = (re.fullmatch(r"block-(\d+)\.journal", path.name) for path in folder.iterdir())
    return {int(name[1]): folder / name[0] for name in found if name}


@contextmanager
def open_journal(folder: str, block: int, service: bytes) -> Iterator[Journal]:
    """Raises BlockingIOError while another incarnation of the block has it."""
    path = journal_path(folder, block)
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise LocalError(f"cannot keep {path}: {error.strerror}. Name another --state") from None
    with os.fdopen(descriptor, "r+b", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield ServiceJournal(file, service)
