"""What a serving device keeps on its disk: its rows, and the journal of its shares."""

import secrets
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Final, Literal

import msgspec
from msgspec import Raw, Struct

from fairmesh.devices.formats import DeviceFile
from fairmesh.errors import InputError, RunError, errors_in, printable
from fairmesh.files import make_private_folder, write_text
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.replication.replica import WRITER_BITS, NotSaved, Snapshot
from fairmesh_runtime.agent.service_journal import ServiceJournal, journal_path, open_journal

ROWS_VERSION: Final = 1
ROWS_NAME = "rows"
_FRESH = "or add --fresh to start with only what other devices know"


class _RowsFile(Struct, frozen=True, forbid_unknown_fields=True):
    version: Literal[1]
    deployment: str
    id: int
    checksum: int
    snapshot: Raw


@dataclass(frozen=True)
class Storage:
    snapshot: Snapshot
    save: Callable[[Snapshot], None]  # Raises NotSaved, or returns once it is on the disk.
    journal: ServiceJournal
    first_start: bool


def state_path(stem: str, folder: Path) -> Path:
    return folder / f"{stem}.state"


@contextmanager
def open_storage(file: DeviceFile, folder: Path, fresh: bool = False) -> Iterator[Storage]:
    path, shares = make_private_folder(folder) / ROWS_NAME, journal_path(str(folder), file.id)

    def save(snapshot: Snapshot) -> None:
        body = msgspec.json.encode(snapshot)
        whole = _RowsFile(ROWS_VERSION, file.deployment, file.id, zlib.crc32(body), Raw(body))
        try:
            write_text(path, msgspec.json.encode(whole).decode() + "\n", private=True)
        except InputError as error:
            raise NotSaved(str(error).replace("Write elsewhere", "Make room on its disk")) from None

    with ExitStack() as stack:
        with errors_in(folder):
            try:
                service = bytes.fromhex(file.deployment)
                journal = stack.enter_context(open_journal(str(folder), file.id, service))
            except BlockingIOError:
                raise InputError("is in use, so the device is running already. Stop it.") from None
            except LocalError as error:
                raise InputError(f"{printable(str(error))}.") from None
        # After a single run, too, neighbours may be using what this device granted them.
        used = path.exists() or shares.stat().st_size > 0
        first_start = not (used or folder.with_suffix(".journal").exists())
        if used and not fresh:
            snapshot = read_rows(path, file)
        else:
            shares.write_bytes(b"")
            try:
                save(snapshot := Snapshot(secrets.randbits(WRITER_BITS)))
            except NotSaved as error:
                raise RunError(str(error)) from None
        yield Storage(snapshot, save, journal, first_start)


def read_rows(path: Path, file: DeviceFile) -> Snapshot:
    """To go on without them could overload a row whose capacity a patch has cut."""
    with errors_in(path):
        try:
            whole = msgspec.json.decode(path.read_bytes(), type=_RowsFile)
            if zlib.crc32(whole.snapshot) != whole.checksum:
                raise ValueError("its checksum is wrong")
            snapshot = msgspec.json.decode(whole.snapshot, type=Snapshot)
        except (OSError, ValueError, RecursionError, msgspec.DecodeError):
            raise InputError(
                "is damaged or missing, or is of a later release, so this device cannot know its "
                f"patches. Restore the file, {_FRESH}."
            ) from None
        if (whole.deployment, whole.id) != (file.deployment, file.id):
            raise InputError(f"was kept for another device file. Name another --state, {_FRESH}.")
    return snapshot
