"""A device's state folder in memory, for the simulator."""

import errno
import os
from io import BytesIO
from pathlib import Path
from random import Random
from typing import Any

from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.state_folder import Storage, journal_name
from fairmesh_runtime.agent.service_journal import ServiceJournal


class MemoryDisk:
    """Keep one across a device's restarts. While it is `full`, every write fails."""

    def __init__(self) -> None:
        self.folder, self.full = Path("memory"), False
        self._files: dict[str, _File] = {}

    def open(self, file: DeviceFile, random: Random, fresh: bool = False) -> Storage:
        shares = self._files.setdefault(journal_name(file), _File(self))
        journal = ServiceJournal(shares, bytes.fromhex(file.deployment), durable=False)
        return Storage(file, self, journal, random, fresh)

    def read(self, name: str) -> bytes | None:
        return self._files[name].getvalue() if name in self._files else None

    def replace(self, name: str, data: bytes) -> None:
        file = _File(self)
        file.write(data)
        self._files[name] = file

    def write(self, name: str, offset: int, data: bytes) -> None:
        self._files[name].seek(offset)
        self._files[name].write(data)

    def truncate(self, name: str, size: int) -> None:
        self._files[name].truncate(size)


class _File(BytesIO):
    def __init__(self, disk: MemoryDisk) -> None:
        super().__init__()
        self._disk = disk

    def write(self, data: Any) -> int:
        if self._disk.full:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return super().write(data)
