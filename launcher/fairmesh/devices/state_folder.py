"""What a serving device keeps on its disk: its rows, its open limiters and its shares."""

import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from random import Random, SystemRandom
from typing import Literal

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from fairmesh.devices.disk import UNREADABLE, Disk, Log, Owner, RealDisk
from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.limiters import LIMITERS_NAME, Limiters
from fairmesh.devices.origin import to_origin
from fairmesh.errors import InputError, RunError, errors_in, printable
from fairmesh.files import make_private_folder
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.replication.replica import WRITER_BITS, NotSaved
from fairmesh_protocol.replication.snapshot import Snapshot, agents_on, fold, start_afresh
from fairmesh_runtime.agent.service_journal import ServiceJournal, journal_path, open_journal

ROWS_NAME = "rows"
_FRESH = "or add --fresh to start with only what other devices know"


class _RowsOfVersion1(Owner, frozen=True, forbid_unknown_fields=True):
    version: Literal[1]
    checksum: int
    snapshot: Raw


class Storage:
    """Raises InputError if the rows are damaged, and RunError if a new state cannot be written."""

    def __init__(
        self,
        file: DeviceFile,
        disk: Disk,
        journal: ServiceJournal,
        random: Random,
        fresh: bool = False,
        ran_once: bool = False,
    ) -> None:
        self.origin, self.journal, self.folder = to_origin(file), journal, disk.folder
        self.error: str | None = None  # Why the last write failed, until there is room for it.
        self._disk, self._owner = disk, Owner(file.deployment, file.id)
        self._rows = Log(disk, ROWS_NAME, Snapshot, self._owner)
        self._limiters = limiters = Limiters(disk, self._owner, self.origin)
        used = any(map(self._has, (ROWS_NAME, LIMITERS_NAME, journal_name(file))))
        self.is_new = fresh or not used
        # After a single run, too, neighbours may be using what this device granted them.
        self.first_start = not (used or fresh or ran_once)
        self.lost_limiters = not limiters.was_read and (fresh or self._has(LIMITERS_NAME))
        birth, old = random.getrandbits(WRITER_BITS), self._recall_rows(fresh) if used else None
        self.snapshot = old or Snapshot(birth)
        try:
            if self.first_start:  # A folder with limiters and no rows would seem damaged.
                self._start_rows(file)
            self._start_limiters(old)
            if self.is_new and not self.first_start:  # Now the old rows and journal may go.
                contacts = self.snapshot.contacts
                self.snapshot = start_afresh(self.origin, limiters.added, contacts, birth)
                self._start_rows(file)
                self._start_limiters(self.snapshot)
        except NotSaved as error:
            if self.is_new:
                raise RunError(str(error)) from None

    @property
    def open_agents(self) -> Collection[str]:
        """Ours, from before they are in a saved row until `close` is told of them."""
        return self._limiters.open

    def save(self, change: Snapshot, before: Callable[[], Snapshot]) -> None:
        """Raises NotSaved, or returns once it is on the disk."""
        with self._writing(LIMITERS_NAME):
            self._limiters.note(change.rows)
        with self._writing(ROWS_NAME):
            self._rows.append(change, before)
        self.retry(lambda: fold([before(), change]))

    def close(self, agents: Collection[str]) -> None:
        """Their callbacks have returned from 0. If that is not saved, they only get another 0."""
        with suppress(NotSaved), self._writing(LIMITERS_NAME):
            self._limiters.close(agents)

    def retry(self, whole: Callable[[], Snapshot]) -> None:
        """Clear `error` if there is now room."""
        if self.error:
            with suppress(NotSaved):
                with self._writing(LIMITERS_NAME):
                    self._limiters.probe()
                with self._writing(ROWS_NAME):
                    self._rows.probe(whole)
                self.error = None

    @contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            path = printable(str(self.folder / name))
            self.error = f"{path}: cannot be written: {error.strerror}. Make room on its disk."
            raise NotSaved(self.error) from None

    def _has(self, name: str) -> bool:
        try:
            data = self._disk.read(name)
        except OSError:
            return True
        return data is not None if name == ROWS_NAME else bool(data)

    def _start_rows(self, file: DeviceFile) -> None:
        with self._writing(ROWS_NAME):
            self._disk.truncate(journal_name(file), 0)
            self._rows.replace(self.snapshot)

    def _recall_rows(self, fresh: bool) -> Snapshot | None:
        try:
            return self._read_rows()
        except InputError:
            if fresh:
                return None
            raise

    def _read_rows(self) -> Snapshot:
        """To go on without them could overload a row whose capacity a patch has cut."""
        with errors_in(self.folder / ROWS_NAME):
            try:
                owner, snapshots = self._read_rows_of_version_1() or self._rows.read()
            except UNREADABLE:
                raise InputError(
                    "is damaged or missing, or is of a later release, so this device cannot know "
                    f"its patches. Restore the file, {_FRESH}."
                ) from None
            if owner != self._owner:
                raise InputError(
                    f"was kept for another device file. Name another --state, {_FRESH}."
                )
        return fold(snapshots)

    def _read_rows_of_version_1(self) -> tuple[Owner, list[Snapshot]] | None:
        """The first change replaces the file with one of version 2."""
        with suppress(msgspec.DecodeError):
            whole = msgspec.json.decode(self._disk.read(ROWS_NAME) or b"", type=_RowsOfVersion1)
            if zlib.crc32(whole.snapshot) == whole.checksum:
                snapshot = msgspec.json.decode(whole.snapshot, type=Snapshot)
                # It may have been started with --fresh, which version 1 did not record.
                return Owner(whole.deployment, whole.id), [replace(snapshot, reborn=True)]
        return None

    def _start_limiters(self, snapshot: Snapshot | None) -> None:
        """With no snapshot, the file's rows say nothing of who has been added to them."""
        given, limiters = self.origin.rows, self._limiters
        rows = {**given, **{row.key: row for row in snapshot.rows}} if snapshot else {}
        agents = set() if limiters.was_read else agents_on(self._owner.id, given.values())
        if saved := self.journal.recall():
            agents.update(agent for agent, value in saved.values.items() if value is not None)
        with self._writing(LIMITERS_NAME):
            limiters.start(agents, rows.values())


def state_path(stem: str, folder: Path) -> Path:
    return folder / f"{stem}.state"


def journal_name(file: DeviceFile) -> str:
    return journal_path(".", file.id).name


@contextmanager
def open_storage(file: DeviceFile, folder: Path, fresh: bool = False) -> Iterator[Storage]:
    disk = RealDisk(make_private_folder(folder))
    with ExitStack() as stack:
        with errors_in(folder):
            try:
                service = bytes.fromhex(file.deployment)
                journal = stack.enter_context(open_journal(str(folder), file.id, service))
            except BlockingIOError:
                raise InputError("is in use, so the device is running already. Stop it.") from None
            except LocalError as error:
                raise InputError(f"{printable(str(error))}.") from None
        ran_once = folder.with_suffix(".journal").exists()
        yield Storage(file, disk, journal, SystemRandom(), fresh, ran_once)
