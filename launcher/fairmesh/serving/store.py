"""The launcher's file in a state folder: the accepted patches, and the registry.

SQLite makes each write whole or nothing and locks the file. It has no checksums, so zlib adds them.

A service may start on a full disk. Its first write then waits for room, and no patch is accepted
before it. Meanwhile an empty file, which takes no room, tells a restart how that start differed.
"""

import hashlib
import json
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from fairmesh.errors import InputError, NotStored, printable
from fairmesh.files import PathLike, make_durable_folder, sync_folder
from fairmesh.serving.patches import Revision, merge
from fairmesh.serving.registry import Registry
from fairmesh_runtime.agent.journal import NO_ROOM
from fairmesh_runtime.agent.service_journal import journal_path, journal_paths

FILE_NAME = "service.db"
FORMAT_VERSION = 1
LOCK_SECONDS = 3
# Patches are folded into the snapshot at either limit, which bounds the file and a restart's work.
# Both grow with a large instance, so that folding costs each patch the same in any.
PATCHES_MAX = 1000
PATCH_BYTES_MAX = 2**20
SMALL_COEFFICIENTS = 10_000
# In this mode, the lock that a transaction takes is held until the file is closed.
_LOCK = "PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = {}; BEGIN EXCLUSIVE; COMMIT"


class Damaged(NotStored):
    pass


class Mark(Enum):
    """The name of the empty file, after a start that could not be written."""

    FRESH = "unsaved-fresh-start"  # It began from the instance file.
    MOVED = "unsaved-new-layout"  # It dealt the agents out anew.


class _Head(msgspec.Struct):
    version: int
    origin: str  # A digest of the instance that the service is started with.
    snapshot: int  # The revision of the record "instance". Each later one has a record "patch N".
    revision: int
    patch_bytes: int = 0


class _Start(NamedTuple):
    rows: dict[str, bytes]
    blocks: set[int]
    mark: Mark | None  # None if a restart would come to the same from what is stored.


class Store:
    """Any thread may use it."""

    def __init__(self, folder: Path, durable: bool = True) -> None:
        self._synchronous = "FULL" if durable else "OFF"
        self.path, self._lock = folder / FILE_NAME, threading.RLock()
        self._head = _Head(FORMAT_VERSION, "", 0, 0)
        self._changes = self._change_bytes = 0  # To the registry, in records "change N".
        self._scale = 1.0
        self.trouble: str | None = None  # Why the last write failed, if it did.
        self._unwritten: _Start | None = None
        self._claimed = False  # Whether we have the file's lock.
        self._database = sqlite3.connect(
            ":memory:", check_same_thread=False
        )  # Until there is room.
        with self._explaining("written"):
            try:
                self._connect()
            except OSError as error:
                if error.errno not in NO_ROOM:
                    raise

    @property
    def started(self) -> bool:
        """Whether the start is on the disk."""
        return self._unwritten is None

    @property
    def marks(self) -> set[Mark]:
        return {mark for mark in Mark if self.path.with_name(mark.value).exists()}

    @property
    def unmarked(self) -> bool:
        """Whether a restart could not tell that this start took place."""
        start = self._unwritten
        return bool(start and start.mark and start.mark not in self.marks)

    def journals(self) -> dict[int, Path]:
        return journal_paths(self.path.parent) if self.path.parent.exists() else {}

    def close(self) -> None:
        with self._lock:
            self._database.close()
            self._unwritten = None  # A retry that comes late must not open it again.

    def load(self) -> tuple[Revision, Registry] | None:
        """None if no service has used it. Raises Damaged rather than leave out a patch."""
        if not (self.path.exists() and self.path.stat().st_size):
            with suppress(NotStored), self._explaining("written"):  # To lock it is to write it.
                self._claim_empty()
            return None
        with self._explaining("read"):
            if self._claim():
                return None
            head = self._read("head")
            if head["version"] > FORMAT_VERSION:
                raise InputError(f"{self._name} is from a later fairmesh. Upgrade this one.")
            self._head = head = msgspec.convert(head, _Head)
            whole = self._read("instance")
            for number in range(head.snapshot + 1, head.revision + 1):
                whole = merge(whole, self._read(f"patch {number}"), in_place=True)
            tables = self._read("registry")
            query = "SELECT count(*) FROM records WHERE key LIKE 'change %'"
            for number in range(self._database.execute(query).fetchone()[0]):
                for table, entries in self._read(f"change {number}").items():
                    merge(tables[table], dict.fromkeys(entries), in_place=True)
                    merge(tables[table], entries, in_place=True)
            registry = msgspec.convert(tables, Registry, str_keys=True)
        return Revision.from_whole(head.revision, whole), registry

    def knows(self, origin: Revision, latest: Revision) -> bool:
        """Whether `origin` is what the service began with, or a copy of its latest revision."""
        return (digest := _digest(origin)) == self._head.origin or digest == _digest(latest)

    def require_not_its_own(self, output: PathLike) -> None:
        path = Path(output).resolve()
        is_reserved = path.name.startswith(FILE_NAME) or path.suffix == ".journal"
        if is_reserved and path.parent == self.path.parent.resolve():
            name = printable(str(output))
            raise InputError(f"{name}: the state folder needs that name. Write to another file.")

    def start(
        self, origin: Revision, latest: Revision, registry: Registry, mark: Mark | None = None
    ) -> None:
        """If it cannot be written now, `trouble` says why, and the next write begins with it."""
        self._head = _Head(FORMAT_VERSION, _digest(origin), latest.number, latest.number)
        rows = _packed({"instance": latest.whole, "registry": registry, "head": self._head})
        self._unwritten, self._scale = _Start(rows, set(registry.workers), mark), _scale(latest)
        registry.changes.clear()
        self.retry()

    def retry(self) -> None:
        """See whether it can be written, which `trouble` then tells."""
        with self._lock:
            with suppress(NotStored):
                self._write(self._head, {})
            if self._unwritten and (mark := self._unwritten.mark):
                with suppress(OSError):
                    self.path.with_name(mark.value).touch(0o600)
                    sync_folder(self.path.parent)

    def accept(self, revision: Revision) -> None:
        """Returns once the patch is on the disk."""
        head, number, self._scale = self._head, revision.number, _scale(revision)
        size = head.patch_bytes + len(_to_json(revision.patch))
        if self._has_room(number - head.snapshot, size):
            head = msgspec.structs.replace(head, revision=number, patch_bytes=size)
            self._write(head, {f"patch {number}": revision.patch})
        else:
            head = _Head(FORMAT_VERSION, head.origin, number, number)
            self._write(head, {"instance": revision.whole})

    def keep(self, registry: Registry) -> None:
        """Write its changes, and clear them."""
        size = self._change_bytes + len(_to_json(registry.changes))
        if self._has_room(self._changes + 1, size):
            self._write(None, {f"change {self._changes}": registry.changes})
            self._changes, self._change_bytes = self._changes + 1, size
        else:
            self._write(None, {"registry": registry})
            self._changes = self._change_bytes = 0
        for block in registry.changes["workers"].keys() - registry.workers.keys():
            journal_path(str(self.path.parent), block).unlink(missing_ok=True)
        registry.changes.clear()

    def discard(self) -> None:
        self.close()
        with self._explaining("written"):
            for path in (self.path.with_name(f"{FILE_NAME}-journal"), self.path):
                path.unlink(missing_ok=True)
        self._claimed = False
        self.load()

    @property
    def _name(self) -> str:
        return printable(str(self.path))

    def _connect(self) -> None:
        self._database.close()
        make_durable_folder(self.path.parent)
        self.path.touch(0o600)
        self._database = sqlite3.connect(
            self.path, LOCK_SECONDS, isolation_level=None, check_same_thread=False
        )

    def _claim(self) -> bool:
        """Lock the file until it is closed. Returns whether it is empty."""
        self._database.executescript(_LOCK.format(self._synchronous))
        self._claimed = True
        return not self._database.execute("SELECT name FROM sqlite_master").fetchone()

    def _claim_empty(self) -> None:
        self._connect()
        if not self._claim():
            self._claimed = False
            self._database.close()
            raise InputError(f"another service has used {self._name}. Name another --state.")

    def _read(self, key: str) -> Any:
        found = self._database.execute("SELECT body FROM records WHERE key = ?", [key]).fetchone()
        return json.loads(zlib.decompress(found[0] if found else b""))

    def _write(self, head: _Head | None, records: Mapping[str, object]) -> None:
        rows = _packed({**records, "head": head} if head else records)
        with self._lock:
            try:
                with self._explaining("written"):
                    self._write_start()
                    self._commit(rows)
            except InputError as error:
                self.trouble = str(error)
                raise NotStored(self.trouble) from None
            self._head, self.trouble = head or self._head, None

    def _write_start(self) -> None:
        if (start := self._unwritten) is None:
            return
        if not self._claimed:
            self._claim_empty()
        self._commit(start.rows)
        unused = [path for block, path in self.journals().items() if block not in start.blocks]
        for path in unused + [self.path.with_name(mark.value) for mark in Mark]:
            path.unlink(missing_ok=True)
        sync_folder(self.path.parent)  # A mark that came back would drop the patches that follow.
        self._unwritten = None

    def _commit(self, rows: Mapping[str, bytes]) -> None:
        with self._database as database:
            database.execute("BEGIN EXCLUSIVE")
            database.execute("CREATE TABLE IF NOT EXISTS records (key TEXT PRIMARY KEY, body BLOB)")
            for whole, parts in (("instance", "patch %"), ("registry", "change %")):
                if whole in rows:
                    database.execute("DELETE FROM records WHERE key LIKE ?", [parts])
            database.executemany("REPLACE INTO records VALUES (?, ?)", rows.items())

    def _has_room(self, count: int, size: int) -> bool:
        return count < PATCHES_MAX * self._scale and size < PATCH_BYTES_MAX * self._scale

    @contextmanager
    def _explaining(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"another service uses {self._name}. Stop it, or name another --state."
                ) from None
            cause = getattr(error, "strerror", None) or error
            raise NotStored(
                f"{self._name} cannot be {verb}: {cause}. Make room on its disk, or mend it."
            ) from None
        except (sqlite3.Error, zlib.error, msgspec.ValidationError):
            raise Damaged(f"{self._name} is damaged") from None


def _scale(revision: Revision) -> float:
    return max(1, revision.coefficient_count / SMALL_COEFFICIENTS)


def _packed(records: Mapping[str, object]) -> dict[str, bytes]:
    return {key: zlib.compress(_to_json(value), 1) for key, value in records.items()}


def _to_json(value: object) -> bytes:
    return json.dumps(value, default=_plain).encode()


def _plain(value: Any) -> object:
    """A patch that a program gives may hold any kind of mapping or number."""
    if isinstance(value, msgspec.Struct):
        return msgspec.to_builtins(value, str_keys=True)
    return dict(value) if isinstance(value, Mapping) else float(value)


def _digest(revision: Revision) -> str:
    """Of what the instance means, so that the layout of its file does not count."""
    document = Revision.first(revision.instance).whole
    content = [document[key] for key in ("resources", "parties", "positions")]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
