"""Real `fairmesh` commands that can be signalled, with all that they print and call back."""

import json
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import trio

from fairmesh.chaos import logging_callback
from fairmesh.chaos.history import Call
from fairmesh.chaos.limiters import Limiters
from fairmesh.errors import RunError, printable
from fairmesh.threads import first_of
from fairmesh_runtime.transport.network import LOOPBACK

POLL_SECONDS = 0.01
END_SECONDS = 30
_WITH_CLOCK = """
import runpy, time
now, now_ns = time.time, time.time_ns
time.time, time.time_ns = lambda: now() + {0}, lambda: now_ns() + int({0} * 1e9)
runpy.run_module("fairmesh", run_name="__main__")
"""


class Command:
    """One that is running, with the processes that it has started."""

    def __init__(self, process: trio.Process) -> None:
        self.process, self.errors = process, ""
        self.is_ending, self.ended = False, trio.Event()

    async def send(self, patch: Any) -> None:
        assert self.process.stdin is not None
        with suppress(trio.BrokenResourceError):  # Its end is reported with the cause.
            await self.process.stdin.send_all(json.dumps(patch).encode() + b"\n")

    async def pause(self, seconds: float) -> None:
        self.process.send_signal(signal.SIGSTOP)
        await trio.sleep(seconds)
        self.process.send_signal(signal.SIGCONT)

    def descendants(self) -> list[int]:
        return _descendants(self.process.pid)

    async def end(self, number: signal.Signals, with_descendants: bool = False) -> None:
        """Returns once all that it printed and called has been heard."""
        self.is_ending, family = True, [self.process.pid, *self.descendants()]
        self.process.send_signal(number)
        if with_descendants:
            kill(family)
        with trio.move_on_after(END_SECONDS):
            await wait_until(lambda: not any(map(_is_running, family)))
        if left := list(filter(_is_running, family)):
            kill(left)
            raise RunError("a process outlived its command")
        await self.ended.wait()


class Processes:
    """A line that is printed is passed on after every call that came before it."""

    def __init__(self, folder: Path, limiters: Limiters, tasks: trio.Nursery, pipe: int) -> None:
        self.folder, self._limiters, self._tasks, self._pipe = folder, limiters, tasks, pipe
        self._unread = b""
        self._devices: dict[str, str | None] = {}  # By the name of their callback's file.
        self._calls: dict[tuple[int, int], Call] = {}  # Under way, by process and number.
        limiters.on_lags = self._write_lags
        self._write_lags([])

    async def start(
        self,
        words: Sequence[str],
        on_line: Callable[[Any], None],
        device: str | None = None,
        clock_error: float = 0,
    ) -> Command:
        callback = self.folder / f"callback_{device or 'service'}.py"
        shutil.copyfile(logging_callback.__file__, callback)
        self._devices[callback.stem] = device
        program = ["-c", _WITH_CLOCK.format(clock_error)] if clock_error else ["-m", "fairmesh"]
        words = [sys.executable, *program, *words, "--json", f"--on-value={callback}:apply"]
        command: Command = await self._tasks.start(self._run, words, on_line)
        return command

    async def reserve_port(self) -> int:
        port: int = await self._tasks.start(_hold_port)
        return port

    async def follow_calls(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._pipe)
            self._read_calls()

    async def _run(
        self,
        words: list[str],
        on_line: Callable[[Any], None],
        task_status: trio.TaskStatus[Command],
    ) -> None:
        pipe = subprocess.PIPE
        process = await trio.lowlevel.open_process(words, stdin=pipe, stdout=pipe, stderr=pipe)
        command = Command(process)

        async def read_errors() -> None:
            assert process.stderr is not None
            async for data in process.stderr:
                command.errors += data.decode(errors="replace")
            await trio.sleep_forever()

        async def read_lines() -> None:
            assert process.stdout is not None
            rest = b""
            async for data in process.stdout:
                *lines, rest = (rest + data).split(b"\n")
                self._read_calls()
                for line in lines:
                    on_line(json.loads(line))
            await process.wait()

        try:
            task_status.started(command)
            await first_of(read_lines, read_errors)
        finally:
            if process.poll() is None:
                kill([process.pid, *command.descendants()])
            with trio.CancelScope(shield=True):
                await process.wait()
                for stream in filter(None, (process.stdin, process.stdout, process.stderr)):
                    await stream.aclose()
        if not command.is_ending:
            last = printable(command.errors[-1000:])
            raise RunError(f"a process ended with status {process.returncode}: {last}")
        self._read_calls()
        command.ended.set()

    def _read_calls(self) -> None:
        with suppress(BlockingIOError):
            while True:
                self._unread += os.read(self._pipe, 2**16)
        *lines, self._unread = self._unread.split(b"\n")
        for pid, number, *facts in map(json.loads, lines):
            if facts:
                name, agent, value = facts
                call = self._calls[pid, number] = Call(self._devices[name], agent, value, pid)
                self._limiters.start_call(call)
            else:
                self._limiters.end_call(self._calls.pop((pid, number)))

    def _write_lags(self, lags: list[tuple[str, float]]) -> None:
        (draft := self.folder / "lags.draft").write_text(json.dumps(lags))
        draft.replace(self.folder / logging_callback.LAGS_NAME)


@asynccontextmanager
async def open_processes(folder: Path, limiters: Limiters) -> AsyncIterator[Processes]:
    """Whatever is still running at the end of the block is killed."""
    os.mkfifo(path := folder / logging_callback.CALLS_NAME)
    pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)  # With a writer of our own, it never ends.
    try:
        async with trio.open_nursery() as tasks:
            processes = Processes(folder, limiters, tasks, pipe)
            tasks.start_soon(processes.follow_calls)
            yield processes
            tasks.cancel_scope.cancel()
    finally:
        os.close(pipe)


async def wait_until(condition: Callable[[], object], pause: float = POLL_SECONDS) -> None:
    while not condition():  # noqa: ASYNC110 (no event tells of most of these conditions)
        await trio.sleep(pause)


def kill(pids: Iterable[int]) -> None:
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def set_disk_full(pids: Iterable[int], full: bool) -> None:
    """Under a limit of 0 on the size of files, every write to one fails."""
    usual, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    for pid in pids:
        with suppress(ProcessLookupError):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0 if full else usual, hard))


async def _hold_port(task_status: trio.TaskStatus[int]) -> None:
    """Bound but not listening, so that a command can listen there and no caller is given it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(LOOPBACK)
        task_status.started(holder.getsockname()[1])
        await trio.sleep_forever()


def _descendants(pid: int) -> list[int]:
    children: list[int] = []
    with suppress(OSError):
        for path in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, path.read_text().split())
    return [each for child in children for each in (child, *_descendants(child))]


def _is_running(pid: int) -> bool:
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False
