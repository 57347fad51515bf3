"""A serving device on the command line: patches come in, states go out, and a signal stops it."""

import gc
import json
import os
import signal
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import trio

from fairmesh.cli.exits import Stopped
from fairmesh.cli.patch_input import PatchReader
from fairmesh.devices.agent import explaining_failure
from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.service import DeviceService, DeviceState, Observers, serve_device
from fairmesh.devices.state_folder import open_storage
from fairmesh.errors import InputError, RunError, printable, quote_some
from fairmesh.files import write_text
from fairmesh_runtime.agent.callbacks import STUCK_SECONDS, OnValue, on_own_thread

if TYPE_CHECKING:
    from fairmesh.web.listener import Listener

COLLECT_AFTER_OBJECTS = 2_000


class StateWriter:
    """A state is written before its grants leave. A reader that stalls misses all but the last."""

    def __init__(self, as_json: bool, rows: bool, out: str | None) -> None:
        self._as_json, self._rows, self._out = as_json, rows, out
        self._due: DeviceState | None = None
        self._news, self._idle = trio.Event(), trio.Event()
        self._idle.set()
        self._moved: set[str] = set()  # Since the state that was last handed to the thread.
        self._unshown: set[str] = set()  # These two are the thread's.
        self._shown: dict[str, float] = {}
        self._unwritable = False

    async def show(self, state: DeviceState) -> None:
        self._due = state
        self._moved.update(() if self._as_json else state.moved)
        self._news.set()
        if self._idle.is_set():
            self._idle = trio.Event()
            await self.drain()

    async def drain(self) -> None:
        with trio.move_on_after(STUCK_SECONDS):
            await self._idle.wait()

    async def run(self) -> None:
        while True:
            await self._news.wait()
            while state := self._due:
                self._due, self._news = None, trio.Event()
                self._unshown |= self._moved
                self._moved = set()
                await on_own_thread(partial(self._write, state))
            self._idle.set()

    def _write(self, state: DeviceState) -> None:
        line = json.dumps(state.to_dict(self._rows)) + "\n" if self._as_json or self._out else ""
        try:
            if self._out is not None:
                write_text(self._out, line)
            self._unwritable = False
        except InputError as error:  # A full disk is no reason to stop enforcing.
            if not self._unwritable:
                _warn(str(error))
            self._unwritable = True
        try:
            _write_all(1, line if self._as_json else self._describe(state))
        except OSError as error:
            raise RunError(f"cannot write to standard output: {error.strerror}") from None

    def _describe(self, state: DeviceState) -> str:
        """For a person: once it has settled, the values that have changed."""
        if not state.settled:
            return ""
        without = f", without {quote_some(state.unreachable)}" if state.unreachable else ""
        trouble = " This device cannot write to its disk." if state.disk_error else ""
        lines = [f"Revision {state.revision} has settled{without}.{trouble}"]
        for agent in sorted(self._unshown):
            before, value = self._shown.pop(agent, None), state.x.get(agent)
            if value is not None:
                self._shown[agent] = value
            if value != before:
                lines.append(f"{printable(agent)}\t{'left' if value is None else value}")
        self._unshown = set()
        return "\n".join(lines) + "\n"


@dataclass
class _FromThread:
    service: DeviceService
    token: trio.lowlevel.TrioToken

    def update(self, patch: Any) -> None:
        self._run(self.service.update, patch)

    def retire(self, *agents: str) -> None:
        self._run(self.service.retire, *agents)

    def _run(self, method: Callable[..., Awaitable[object]], *arguments: object) -> None:
        try:
            trio.from_thread.run(method, *arguments, trio_token=self.token)
        except (trio.RunFinishedError, trio.Cancelled):
            raise RunError("the device has stopped.") from None


class _Web:
    """With no listener it does nothing, and imports nothing."""

    def __init__(self, listener: "Listener | None") -> None:
        self._listener = listener
        self.note: Callable[[], None] = lambda: None
        if listener:
            import_module("fairmesh.web.server")  # It is slow, and peers will soon be waiting.

    @asynccontextmanager
    async def serving(self, service: DeviceService) -> AsyncIterator[None]:
        if not self._listener:
            yield
            return
        from fairmesh.web.device_source import DeviceSource
        from fairmesh.web.server import Server

        source = DeviceSource(service)
        server, self.note = Server(self._listener, source), source.note
        try:
            yield
        finally:
            with trio.CancelScope(shield=True):
                await on_own_thread(server.stop)


async def serve_until_signal(
    file: DeviceFile,
    folder: Path,
    fresh: bool,
    on_value: OnValue | None,
    writer: StateWriter,
    listener: "Listener | None",
) -> None:
    """Ends by raising Stopped, or an error."""
    numbers = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    with (
        trio.open_signal_receiver(*heeded) as signals,
        open_storage(file, folder, fresh) as storage,
        explaining_failure(file),
    ):
        web = _Web(listener)

        async def show(state: DeviceState) -> None:
            web.note()
            await writer.show(state)

        observers = Observers(on_value, show, _warn)
        async with trio.open_nursery() as tasks:
            tasks.start_soon(writer.run)
            async with serve_device(file, storage, observers) as service, web.serving(service):
                _collect_garbage_often()
                patches = PatchReader(_FromThread(service, trio.lowlevel.current_trio_token()))
                threading.Thread(target=patches.run, daemon=True).start()
                number = await anext(signals)
                await on_own_thread(patches.stop)
            await writer.drain()
            tasks.cancel_scope.cancel()
    raise Stopped(number)


def _collect_garbage_often() -> None:
    """Closed connections leave cycles, which the command line's threshold would let pile up."""
    gc.freeze()  # So that a collection does not cost the size of the device.
    gc.set_threshold(COLLECT_AFTER_OBJECTS)


def _warn(text: str) -> None:
    with suppress(OSError):
        _write_all(2, f"Warning: {text}\n")


def _write_all(descriptor: int, text: str) -> None:
    """Not through sys.stdout, whose lock a stalled reader would leave taken at the exit."""
    data = memoryview(text.encode(errors="backslashreplace"))
    while data:
        data = data[os.write(descriptor, data) :]
