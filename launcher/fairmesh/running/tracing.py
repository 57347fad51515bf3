"""Writing a trace as things happen. docs/traces.md has the format."""

import json
import os
import select
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from fairmesh.checking.trace import FORMAT_VERSION
from fairmesh.errors import InputError, printable
from fairmesh.files import PathLike, open_stream, require_writable
from fairmesh_runtime.processes.call_log import Call

PIPE_SECONDS = 2  # How long a pipe's reader may hold the agents up before the trace ends.

_encode = json.JSONEncoder(separators=(",", ":")).encode


class Trace:
    """Any thread may use it. Events get their order and their times as they are written."""

    def __init__(
        self, write: Callable[[bytes], object], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._write, self._clock, self._start = write, clock, clock()
        self._lock = threading.RLock()
        self._in_force: dict[str, float] = {}  # Those above 0.
        write(f"{_encode({'version': FORMAT_VERSION})}\n".encode())

    def write(self, event: str, *entries: Mapping[str, object]) -> None:
        """A line for each entry."""
        with self._lock:
            head = {"time": round(self._clock() - self._start, 6), "event": event}
            self._write("".join(f"{_encode({**head, **entry})}\n" for entry in entries).encode())

    def note_values(self, values: Mapping[str, float]) -> None:
        """They take effect together, so the falls are written first."""
        with self._lock:
            in_force = self._in_force
            ordered = sorted(values.items(), key=lambda pair: pair[1] >= in_force.get(pair[0], 0))
            self.write("value", *({"agent": agent, "value": value} for agent, value in ordered))
            for agent, value in ordered:
                in_force[agent] = value
                if not value:
                    del in_force[agent]

    def note_call(self, call: Call) -> None:
        """A fall is in force once its call has returned, and any other value once it starts."""
        with self._lock:
            falls = call.value < self._in_force.get(call.agent, 0)
            if falls == call.returned:
                self.note_values({call.agent: call.value})

    def note_stopped(self, agent: str) -> None:
        """For a leaver that has no callback to be given 0, and no process to say so."""
        self.note_call(Call(agent, 0.0, returned=True))


class _TraceFile:
    """It ends for good at its first error, since a trace with a gap would be misjudged."""

    def __init__(self, path: PathLike, warn: Callable[[str], object]) -> None:
        self._name, self._warn, self._lock = printable(os.fspath(path)), warn, threading.Lock()
        self._descriptor: int | None = open_stream(path)

    def write(self, lines: bytes) -> None:
        with self._lock:
            if self._descriptor is None:
                return
            try:
                _write_whole(self._descriptor, lines)
                return
            except OSError as error:
                cause = error.strerror or error
        self.close()
        self._warn(
            f"{self._name} cannot be written: {cause}. The trace ends here. The agents go on."
        )

    def close(self) -> None:
        with self._lock:
            if self._descriptor is not None:
                os.close(self._descriptor)
            self._descriptor = None


def _write_whole(descriptor: int, data: bytes) -> None:
    """Or, in a file, not at all."""
    rest = memoryview(data)
    try:
        while rest:
            try:
                rest = rest[os.write(descriptor, rest) :]
            except BlockingIOError:
                (poll := select.poll()).register(descriptor, select.POLLOUT)
                if not poll.poll(1000 * PIPE_SECONDS):
                    raise TimeoutError("it is not being read") from None
    except OSError:
        with suppress(OSError):
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - (len(data) - len(rest)))
        raise


def require_traceable(path: PathLike | None, *arguments: object) -> None:
    """It must be writable, and be none of the files that the other arguments name."""
    if path is None:
        return
    if not isinstance(path, str | os.PathLike):
        raise InputError("trace must be the path of a file to write.")
    named = [os.fspath(each) for each in arguments if isinstance(each, str | os.PathLike)]
    code = [name.rpartition(":")[0] for name in named if ".py:" in name]
    require_writable(path, *filter(os.path.exists, named + code))


@contextmanager
def open_trace(path: PathLike | None, warn: Callable[[str], object]) -> Iterator[Trace | None]:
    if path is None:
        yield None
        return
    file = _TraceFile(path, warn)
    try:
        yield Trace(file.write)
    finally:
        file.close()
