"""The files of a device's state folder, and the log that two of them are kept as."""

import os
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Final, Generic, Protocol, TypeVar

import msgspec

from fairmesh.errors import InputError
from fairmesh.files import write_bytes

LOG_VERSION: Final = 2  # In version 1, the rows were one JSON object.
CHANGE_BYTES_MIN = 2**16  # Changes are folded in once they are larger than this and the rest.
_HEADER = b'{"version":%d,"deployment":"%s","id":%10d,"length":%20d,"checksum":%10d}\n'

UNREADABLE = (OSError, ValueError, RecursionError, msgspec.DecodeError)

T = TypeVar("T")


class Disk(Protocol):
    """Each write is durable once it has returned, or raises OSError."""

    folder: Path

    def read(self, name: str) -> bytes | None:
        """None if there is no such file."""

    def replace(self, name: str, data: bytes) -> None:
        """Even after a crash, the file is all old or all new."""

    def write(self, name: str, offset: int, data: bytes) -> None: ...

    def truncate(self, name: str, size: int) -> None: ...


class RealDisk:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def read(self, name: str) -> bytes | None:
        try:
            return (self.folder / name).read_bytes()
        except FileNotFoundError:
            return None

    def replace(self, name: str, data: bytes) -> None:
        try:
            write_bytes(self.folder / name, data, private=True)
        except InputError as error:
            cause = re.search(r"cannot be written: (.*?)\.", str(error))
            raise OSError(None, cause[1] if cause else str(error)) from None

    def write(self, name: str, offset: int, data: bytes) -> None:
        with (self.folder / name).open("r+b") as file:
            file.seek(offset)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())

    def truncate(self, name: str, size: int) -> None:
        os.truncate(self.folder / name, size)


class Owner(msgspec.Struct, frozen=True):
    deployment: str
    id: int


class _Header(Owner, frozen=True, forbid_unknown_fields=True):
    version: int
    length: int
    checksum: int


class Log(Generic[T]):
    """JSON Lines: a header, a whole state, and then each change to it.

    The header gives the length and checksum of all that counts, and is written last. So a change
    that a crash cut short is left out, and a file that was cut short later is found damaged.
    """

    def __init__(self, disk: Disk, name: str, kind: type[T], owner: Owner) -> None:
        self._disk, self._name, self._kind, self._owner = disk, name, kind, owner
        self._length = self._checksum = 0  # With no length, the file cannot be appended to.
        self._fold_at = self._refused_bytes = 0

    def read(self) -> tuple[Owner, list[T]]:
        """Raises one of UNREADABLE if the file is damaged or missing."""
        line, _, rest = (self._disk.read(self._name) or b"").partition(b"\n")
        header = msgspec.json.decode(line, type=_Header)
        body = rest[: header.length]
        found = LOG_VERSION, len(body), zlib.crc32(body)
        if not body or found != (header.version, header.length, header.checksum):
            raise ValueError("its header does not fit it")
        lines, owner = body.splitlines(), Owner(header.deployment, header.id)
        entries = [msgspec.json.decode(each, type=self._kind) for each in lines]
        if owner == self._owner and line + b"\n" == self._header(len(body), header.checksum):
            self._length, self._checksum = len(body), header.checksum
            self._fold_at = _fold_length(len(lines[0]))
        return owner, entries

    def append(self, change: T, before: Callable[[], T]) -> None:
        """`before` makes the whole state without this change. Raises OSError with no change."""
        if self._length:
            try:
                self._append(_line(change))
            except FileNotFoundError:
                self._length = 0
        if not self._length:
            self.replace(before(), change)
        elif self._length > self._fold_at:
            self._fold_at = _fold_length(self._length)  # In case there is no room for a copy.
            with suppress(OSError):
                self._rewrite(before(), change)

    def replace(self, *entries: T) -> None:
        """If this fails, the next change tries again."""
        self._length = 0
        self._rewrite(*entries)

    def _rewrite(self, *entries: T) -> None:
        body = b"".join(map(_line, entries))
        self._disk.replace(self._name, self._header(len(body), checksum := zlib.crc32(body)) + body)
        self._length, self._checksum = len(body), checksum
        self._fold_at, self._refused_bytes = _fold_length(len(body)), 0

    def probe(self, whole: Callable[[], T]) -> None:
        """Raises OSError if there is still no room for a change that was refused."""
        if not self._length:
            self.replace(whole())
        elif self._refused_bytes:
            try:
                self._disk.write(self._name, self._end, bytes(self._refused_bytes))
            finally:
                self._disk.truncate(self._name, self._end)
            self._refused_bytes = 0

    @property
    def _end(self) -> int:
        return len(self._header(0, 0)) + self._length

    def _append(self, line: bytes) -> None:
        length, checksum = self._length + len(line), zlib.crc32(line, self._checksum)
        try:
            self._disk.write(self._name, self._end, line)
            self._disk.write(self._name, 0, self._header(length, checksum))
        except OSError:
            self._refused_bytes = len(line)
            with suppress(OSError):  # The new header may be there, though it is not durable.
                self._disk.write(self._name, 0, self._header(self._length, self._checksum))
                self._disk.truncate(self._name, self._end)
            raise
        self._length, self._checksum = length, checksum

    def _header(self, length: int, checksum: int) -> bytes:
        owner = self._owner
        return _HEADER % (LOG_VERSION, owner.deployment.encode(), owner.id, length, checksum)


def _line(entry: object) -> bytes:
    return msgspec.json.encode(entry) + b"\n"


def _fold_length(length: int) -> int:
    return length + max(length, CHANGE_BYTES_MIN)
