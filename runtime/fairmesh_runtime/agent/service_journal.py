"""A service block's journal: its shares and values, and then each change to them.

A header gives the length and checksum of all that counts, and is written last. So a change that
was cut short by a crash is left out, which is right because its grants never left. A file that was
cut short later counts for nothing, since the lost end may have recorded a grant.
"""

import fcntl
import os
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Final, Literal

from fairmesh_protocol.errors import LocalError, Violation
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.service.holdings import Holdings, Saved
from fairmesh_protocol.wire import decode, encode

JOURNAL_VERSION: Final = 2
CHANGE_BYTES_MIN = 2**14  # Changes are folded in once they are larger than this and the rest.
_HEADER, _LENGTH = struct.Struct(">IQ"), struct.Struct(">Q")


class Entry(Payload, frozen=True):
    version: Literal[2]
    service: bytes
    saved: Saved  # In all but the first entry, only what has changed.


class ServiceJournal:
    """With no file it keeps nothing."""

    def __init__(
        self, file: IO[bytes] | None = None, service: bytes = b"", durable: bool = True
    ) -> None:
        self._file, self._service, self._durable = file, service, durable
        self._checksum = self._length = self._fold_at = 0

    def recall(self) -> Saved | None:
        """None if it is damaged or empty. The block then holds nothing, which is always safe."""
        if self._file is None:
            return None
        self._file.seek(0)
        entry = read_journal(self._file.read())
        return entry.saved if entry and entry.service == self._service else None

    def record(self, holdings: Holdings) -> None:
        """On a full disk it leaves the file empty."""
        changes, file = holdings.take_unsaved(), self._file
        if file is None or not (changes.stakes or changes.values):
            return
        try:
            if self._length < self._fold_at:
                self._append(file, changes)
            else:
                self._replace(file, holdings.saved())
        except OSError:
            file.truncate(0)
            self._fold_at = 0
        if self._durable:
            os.fsync(file.fileno())

    def _append(self, file: IO[bytes], changes: Saved) -> None:
        _write(file, _HEADER.size + self._length, body := _body(self._service, changes))
        self._checksum, self._length = zlib.crc32(body, self._checksum), self._length + len(body)
        _write(file, 0, _HEADER.pack(self._checksum, self._length))

    def _replace(self, file: IO[bytes], saved: Saved) -> None:
        _write(file, 0, data := new_journal(self._service, saved))
        file.truncate(len(data))
        self._checksum, self._length = _HEADER.unpack_from(data)
        self._fold_at = self._length + max(self._length, CHANGE_BYTES_MIN)


def new_journal(service: bytes, saved: Saved) -> bytes:
    body = _body(service, saved)
    return _HEADER.pack(zlib.crc32(body), len(body)) + body


def read_journal(data: bytes) -> Entry | None:
    """All of its entries as one."""
    with suppress(struct.error, Violation):
        checksum, length = _HEADER.unpack_from(data)
        body, start, whole = data[_HEADER.size :][:length], 0, Saved({}, {})
        if len(body) == length and zlib.crc32(body) == checksum:
            while start < length:
                end = start + _LENGTH.size + _LENGTH.unpack_from(body, start)[0]
                entry, start = decode(body[start + _LENGTH.size : end], Entry), end
                whole.stakes.update(entry.saved.stakes)
                whole.values.update(entry.saved.values)
            return Entry(JOURNAL_VERSION, entry.service, whole) if length else None
    return None


def journal_path(folder: str, block: int) -> Path:
    return Path(folder).expanduser() / f"block-{block}.journal"


def journal_paths(folder: Path) -> dict[int, Path]:
    """Those that there are, by block."""
    found = (re.fullmatch(r"block-(\d+)\.journal", path.name) for path in folder.iterdir())
    return {int(name[1]): folder / name[0] for name in found if name}


@contextmanager
def open_journal(folder: str, block: int, service: bytes) -> Iterator[ServiceJournal]:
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


def _body(service: bytes, saved: Saved) -> bytes:
    entry = encode(Entry(JOURNAL_VERSION, service, saved))
    return _LENGTH.pack(len(entry)) + entry


def _write(file: IO[bytes], offset: int, data: bytes) -> None:
    file.seek(offset)
    if file.write(data) != len(data):
        raise OSError("the disk is full")
