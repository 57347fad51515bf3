"""What a schedule can do to a set of serving devices, and the paths between them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import trio

from fairmesh.chaos.devices.history import Line
from fairmesh.devices.formats import DeviceFile

Path = tuple[int, int]  # From one device to another.


class Paths:
    """A path that is cut holds its traffic back and never loses it, as TCP does."""

    def __init__(self) -> None:
        self._cuts: list[set[Path]] = []
        self._waiting = trio.lowlevel.ParkingLot()
        self.delay = 0.0  # In seconds, each way.
        self.streams: dict[trio.abc.Stream, Path] = {}  # Those that are open.

    @contextmanager
    def cut(self, paths: set[Path]) -> Iterator[None]:
        self._cuts.append(paths)
        try:
            yield
        finally:
            self._cuts.remove(paths)
            self._waiting.unpark_all()

    async def let_pass(self, path: Path) -> None:
        if self.delay:
            await trio.sleep(self.delay)
        while any(path in cut for cut in self._cuts):
            await self._waiting.park()

    async def reset(self, device: int) -> None:
        for stream, path in list(self.streams.items()):
            if device in path:
                await trio.aclose_forcefully(stream)


class CuttableStream(trio.abc.Stream):
    """The caller's end of a connection, through which both directions pass."""

    def __init__(self, inner: trio.abc.Stream, paths: Paths, path: Path) -> None:
        self._inner, self._paths, self._path = inner, paths, path
        paths.streams[self] = path

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        await self._paths.let_pass(self._path)
        await self._inner.send_all(data)

    async def receive_some(self, max_bytes: int | None = None) -> bytes | bytearray:
        data = await self._inner.receive_some(max_bytes)
        await self._paths.let_pass(self._path[::-1])
        return data

    async def wait_send_all_might_not_block(self) -> None:
        await self._inner.wait_send_all_might_not_block()

    async def aclose(self) -> None:
        self._paths.streams.pop(self, None)
        await self._inner.aclose()


class Fleet(ABC):
    def __init__(self, files: Sequence[DeviceFile], on_line: Callable[[int, Line], None]) -> None:
        self.files, self.paths, self._on_line = files, Paths(), on_line

    @abstractmethod
    async def start(self, device: int, fresh: bool = False, clock_error: float = 0) -> None:
        """Returns once it has printed a line."""

    @abstractmethod
    async def kill(self, device: int) -> None:
        """Its disk then has room again."""

    @abstractmethod
    async def pause(self, device: int, seconds: float) -> None: ...

    @abstractmethod
    async def send(self, device: int, patch: Any) -> bool:
        """Returns whether it was accepted."""

    @abstractmethod
    def set_disk_full(self, device: int, full: bool) -> None: ...

    @abstractmethod
    def journal(self, device: int) -> bytes: ...

    @abstractmethod
    def replace_journal(self, device: int, data: bytes) -> None: ...

    @abstractmethod
    def lose_folder(self, device: int) -> None: ...
