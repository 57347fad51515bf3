"""A command that reaches other machines: what it says comes back, and it does not outlive us."""

import os
import signal
import subprocess
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

import trio

from fairmesh.errors import RunError, log, printable, quote

LINE_BYTES_MAX = 4096
GRACE_SECONDS = 5
LAST_WORDS_SECONDS = 0.5  # A shared ssh connection can hold a pipe open long after the command.


class Child:
    def __init__(self, process: trio.Process, label: str) -> None:
        self.process, self._label = process, printable(label)
        self.last_words = ""
        self.will_leave = False  # Whether it is known to end by itself, once we have.
        self._silent = trio.Event()

    async def wait(self) -> int:
        """Its exit status, once what it had to say has been heard."""
        status = await self.process.wait()
        with trio.move_on_after(LAST_WORDS_SECONDS):
            await self._silent.wait()
        return status

    async def relay(self, stream: trio.abc.ReceiveStream, scope: trio.CancelScope) -> None:
        rest = b""
        with scope:
            while data := await stream.receive_some():
                *lines, rest = (rest + data).split(b"\n")
                if len(rest) > LINE_BYTES_MAX:
                    lines, rest = [*lines, rest], b""
                for line in lines:
                    self.tell(line)
        self.tell(rest)
        self._silent.set()

    async def end(self) -> None:
        if self.process.stdin:
            await self.process.stdin.aclose()
        with trio.move_on_after(GRACE_SECONDS if self.will_leave else 0):
            await self.process.wait()
        for number in (signal.SIGTERM, signal.SIGKILL):  # mpirun ends its ranks on the first.
            if self.process.returncode is None:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self.process.pid, number)
                    os.killpg(self.process.pid, signal.SIGCONT)
                with trio.move_on_after(GRACE_SECONDS):
                    await self.process.wait()
        with trio.move_on_after(LAST_WORDS_SECONDS):
            await self._silent.wait()

    def tell(self, line: bytes) -> None:
        text = printable(line[:LINE_BYTES_MAX].decode(errors="replace").expandtabs().rstrip())
        if text:
            log.warning("[%s] %s", self._label, text)
        if any(map(str.isalpha, text)):
            self.last_words = text.strip().rstrip(".")


@asynccontextmanager
async def running(
    command: Sequence[str], label: str, piped: bool, env: Mapping[str, str] | None = None
) -> AsyncIterator[Child]:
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
    child, relaying = Child(process, label), trio.CancelScope(shield=True)
    speech = process.stderr or process.stdout
    assert speech is not None and process.stdout is not None
    async with speech, process.stdout, trio.open_nursery() as nursery:
        nursery.start_soon(child.relay, speech, relaying)
        try:
            yield child
        finally:
            with trio.CancelScope(shield=True):
                await child.end()
            relaying.cancel()
