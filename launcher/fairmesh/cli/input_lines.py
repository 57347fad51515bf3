"""Taking lines from an input that may outlive the process, so that none is lost or torn.

A line is first looked at, and removed only once it has been dealt with. Whatever follows it stays
in the input for the next process.
"""

import ctypes
import fcntl
import os
import select
import socket
import stat
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

CHUNK_BYTES = 2**16
CHECK_SECONDS = 0.1  # How soon an idle reader notices that it must stop.
REST_SECONDS = 5  # On stopping, the wait for the rest of a line whose start had to be taken.
RECHECK_SECONDS = 0.01  # A pipe that holds half a line is always readable, so it is polled.


class LineCutOff(Exception):
    """The start of a line was taken, and its rest did not come in time."""


class _Input(Protocol):
    def peek(self) -> bytes:
        """The next bytes, which stay there. Call it when the input is readable."""

    def remove(self, count: int) -> None: ...

    def has_room(self) -> bool:
        """Whether more can surely follow what `peek` gave, with none of that removed."""


class InputLines:
    def __init__(self, descriptor: int, bytes_max: int) -> None:
        self._descriptor, self._bytes_max = descriptor, bytes_max
        self._deadline: float | None = None
        self._declined = False

    def stop(self) -> None:
        """End the iteration at the next boundary between lines. Any thread may call this."""
        self._deadline = time.monotonic() + REST_SECONDS

    def decline(self) -> None:
        """End the iteration, and leave the current line in the input if all of it is there."""
        self._declined = True

    def read(self) -> Generator[bytes, None, None]:
        """A line that is too long is cut short, one byte past the limit."""
        with _opened(self._descriptor) as source:
            keeps_lines = not isinstance(source, _Unpeekable)
            taken = bytearray()  # The start of a line that could not wait in the input.
            while self._await_input(in_mid_line=bool(taken)) and (ahead := source.peek()):
                *ends, rest = ahead.split(b"\n")
                for end in ends:
                    if self._deadline and keeps_lines and not taken:
                        return
                    try:
                        yield (bytes(taken) + end + b"\n")[: self._bytes_max + 1]
                    finally:
                        if taken or not self._declined:
                            source.remove(len(end) + 1)
                    if self._declined:
                        return
                    taken.clear()
                if ends and keeps_lines:
                    continue  # By now the rest may be a whole line.
                if not taken and source.has_room():
                    time.sleep(RECHECK_SECONDS)
                else:
                    source.remove(len(rest))
                    taken += rest[: self._bytes_max + 1 - len(taken)]
            if taken:
                yield bytes(taken)

    def _await_input(self, in_mid_line: bool) -> bool:
        """False if it is time to stop."""
        while not self._deadline or in_mid_line:
            if self._deadline and time.monotonic() > self._deadline:
                raise LineCutOff
            if _events(self._descriptor, select.POLLIN, CHECK_SECONDS):
                return in_mid_line or not self._deadline
        return False


class _Pipe:
    """Linux's tee(2) copies from a pipe without emptying it, but only into another pipe."""

    def __init__(self, descriptor: int, cleanup: ExitStack) -> None:
        self._descriptor = descriptor
        self._copy_out, self._copy_in = ends = os.pipe()
        for end in ends:
            cleanup.callback(os.close, end)
        self._tee = ctypes.CDLL(None, use_errno=True).tee
        self._tee.argtypes = ctypes.c_int, ctypes.c_int, ctypes.c_size_t, ctypes.c_uint
        self._tee.restype = ctypes.c_ssize_t
        self._has_room = False

    def peek(self) -> bytes:
        # With no more buffers than the pipe, the copy is full whenever the pipe is.
        size = fcntl.fcntl(self._descriptor, fcntl.F_GETPIPE_SZ)
        if size < fcntl.fcntl(self._copy_in, fcntl.F_GETPIPE_SZ):
            fcntl.fcntl(self._copy_in, fcntl.F_SETPIPE_SZ, size)
        has_writer = not _events(self._descriptor, select.POLLIN) & select.POLLHUP
        while (count := self._tee(self._descriptor, self._copy_in, CHUNK_BYTES, 0)) < 0:
            error = OSError(ctypes.get_errno(), "tee failed")
            if not isinstance(error, InterruptedError):
                raise error
        is_full = count == CHUNK_BYTES or not _events(self._copy_in, select.POLLOUT)
        self._has_room = has_writer and not is_full
        return os.read(self._copy_out, count)

    def remove(self, count: int) -> None:
        os.read(self._descriptor, count)

    def has_room(self) -> bool:
        return self._has_room


class _Socket:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def peek(self) -> bytes:
        return self._connection.recv(CHUNK_BYTES, socket.MSG_PEEK)

    def remove(self, count: int) -> None:
        self._connection.recv(count, socket.MSG_WAITALL)

    def has_room(self) -> bool:
        return False  # Only the writer's end knows.


class _File:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def peek(self) -> bytes:
        return os.pread(self._descriptor, CHUNK_BYTES, os.lseek(self._descriptor, 0, os.SEEK_CUR))

    def remove(self, count: int) -> None:
        os.lseek(self._descriptor, count, os.SEEK_CUR)

    def has_room(self) -> bool:
        return False


class _Unpeekable:
    """Every line that one read gives must be dealt with. A terminal gives them one at a time."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def peek(self) -> bytes:
        return os.read(self._descriptor, CHUNK_BYTES)

    def remove(self, count: int) -> None:
        pass

    def has_room(self) -> bool:
        return False


@contextmanager
def _opened(descriptor: int) -> Iterator[_Input]:
    mode = os.fstat(descriptor).st_mode
    with ExitStack() as cleanup:
        source: _Input = _Unpeekable(descriptor)
        if stat.S_ISREG(mode):
            source = _File(descriptor)
        elif stat.S_ISFIFO(mode):
            source = _Pipe(descriptor, cleanup)
        elif stat.S_ISSOCK(mode):
            connection = cleanup.enter_context(socket.socket(fileno=os.dup(descriptor)))
            if connection.type == socket.SOCK_STREAM:
                source = _Socket(connection)
        yield source


def _events(descriptor: int, wanted: int, seconds: float = 0) -> int:
    poller = select.poll()
    poller.register(descriptor, wanted)
    return sum(events for _, events in poller.poll(1000 * seconds))
