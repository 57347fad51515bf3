"""Running ssh or a launch command: its output is logged, and it does not outlive us."""

import os
import signal
import subprocess
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

import trio

from fairmesh.errors import RunError, log, printable, quote

LINE_BYTES_MAX = 4096
GRACE_SECONDS = 5
OUTPUT_SECONDS = 0.5  # A shared ssh connection can hold a pipe open long after the command.


class Subprocess:
    def __init__(self, process: trio.Process, label: str) -> None:
        self.process, self._label = process, printable(label)
        self.last_line = ""  # The last line with any text, which usually says why it failed.
        self.exits_by_itself = False  # If so, `stop` waits a while before it sends a signal.
        self._output_ended = trio.Event()

    async def wait(self) -> int:
        """Its exit status, once its output has been logged."""
        status = await self.process.wait()
        with trio.move_on_after(OUTPUT_SECONDS):
            await self._output_ended.wait()
        return status

    async def log_output(self, stream: trio.abc.ReceiveStream, scope: trio.CancelScope) -> None:
        rest = b""
        with scope:
            while data := await stream.receive_some():
                *lines, rest = (rest + data).split(b"\n")
                if len(rest) > LINE_BYTES_MAX:
                    lines, rest = [*lines, rest], b""
                for line in lines:
                    self.log_line(line)
        self.log_line(rest)
        self._output_ended.set()

    async def stop(self) -> None:
        if self.process.stdin:
            await self.process.stdin.aclose()
        with trio.move_on_after(GRACE_SECONDS if self.exits_by_itself else 0):
            await self.process.wait()
        for number in (signal.SIGTERM, signal.SIGKILL):  # mpirun ends its ranks on the first.
            if self.process.returncode is None:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self.process.pid, number)
                    os.killpg(self.process.pid, signal.SIGCONT)
                with trio.move_on_after(GRACE_SECONDS):
                    await self.process.wait()
        with trio.move_on_after(OUTPUT_SECONDS):
            await self._output_ended.wait()

    def log_line(self, line: bytes) -> None:
        text = printable(line[:LINE_BYTES_MAX].decode(errors="replace").expandtabs().rstrip())
        if text:
            log.warning("[%s] %s", self._label, text)
        if any(map(str.isalpha, text)):
            self.last_line = text.strip().rstrip(".")


@asynccontextmanager
async def open_subprocess(
    command: Sequence[str], label: str, piped: bool, env: Mapping[str, str] | None = None
) -> AsyncIterator[Subprocess]:
    """If `piped`, its standard input and output are the caller's to use."""
    try:
        process = await trio.lowlevel.open_process(
            command,
            stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE if piped else subprocess.STDOUT,
            env=env,
            start_new_session=True,
        )
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise RunError(f"cannot run {quote(command[0])}: {cause}. Install it") from None
    child, logging_scope = Subprocess(process, label), trio.CancelScope(shield=True)
    output = process.stderr or process.stdout
    assert output is not None and process.stdout is not None
    async with output, process.stdout, trio.open_nursery() as nursery:
        nursery.start_soon(child.log_output, output, logging_scope)
        try:
            yield child
        finally:
            with trio.CancelScope(shield=True):
                await child.stop()
            logging_scope.cancel()
