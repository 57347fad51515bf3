"""What a block writes down before a grant leaves, so that a restart cannot take the grant back."""

import fcntl
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Final, Literal, TypeVar

from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import LocalError, Violation
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.recount import Holdings
from fairmesh_protocol.rounds import Outcome
from fairmesh_protocol.shares import Shares, Statement
from fairmesh_protocol.wire import decode, encode

JOURNAL_VERSION: Final = 2
_CHECKSUM_BYTES = 4

T = TypeVar("T")


class Entry(Payload, frozen=True):
    """What a service keeps in its state folder."""

    version: Literal[1, 2]  # In version 1, the id did not outlast the launcher.
    service: bytes
    holdings: Holdings


class Journal:
    """One checksummed entry, rewritten in place. A torn one reads as none, which is always safe."""

    def __init__(self, file: IO[bytes], durable: bool = False) -> None:
        self._file, self._durable = file, durable
        self._written = b""

    def write(self, entry: Statement | Entry) -> None:
        body = encode(entry)
        if body != self._written:
            try:
                self._overwrite(zlib.crc32(body).to_bytes(_CHECKSUM_BYTES) + body)
                self._written = body
            except OSError:  # A full disk still has room for a journal that holds nothing.
                self._overwrite(b"")
                self._written = b""

    def _overwrite(self, data: bytes) -> None:
        self._file.seek(0)
        while data:
            data = data[self._file.write(data) :]
        self._file.truncate()
        if self._durable:
            os.fsync(self._file.fileno())

    def read(self, kind: type[T]) -> T | None:
        self._file.seek(0)
        checksum, body = self._file.read(_CHECKSUM_BYTES), self._file.read()
        if checksum != zlib.crc32(body).to_bytes(_CHECKSUM_BYTES):
            return None
        try:
            entry: T = decode(body, kind)
        except Violation:
            return None
        return entry


def journal_path(folder: str, block: int) -> Path:
    return Path(folder).expanduser() / f"block-{block}.journal"


def journal_paths(folder: Path) -> dict[int, Path]:
    """Those that there are, by block."""
    found = (re.fullmatch(r"block-(\d+)\.journal", path.name) for path in folder.iterdir())
    return {int(name[1]): folder / name[0] for name in found if name}


@contextmanager
def open_journal(folder: str, block: int) -> Iterator[Journal]:
    """Raises BlockingIOError while another life of the block has it."""
    path = journal_path(folder, block)
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise LocalError(f"cannot keep {path}: {error.strerror}. Name another --state") from None
    with os.fdopen(descriptor, "r+b", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield Journal(file, durable=True)


def revive(block: Block, journal: Journal) -> Outcome:
    """Within a run, a restarted block has lost its place in the rounds. It uses what it holds."""
    shares = Shares.restored(block, journal.read(Statement))
    return Outcome(block.id, shares.values, shares.statement().ledger, restarted=True)
