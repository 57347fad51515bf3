"""A standard error that never blocks, for a service whose log may go unread."""

import io
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from queue import Full, Queue
from typing import Any

WRITES_MAX = 10_000
DRAIN_SECONDS = 1.0


class _QueuedStream(io.RawIOBase):
    """A thread of its own does the writing. What finds the queue full is dropped."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._queue = descriptor, Queue[bytes](WRITES_MAX)
        self._thread = threading.Thread(target=self._copy, daemon=True)
        self._thread.start()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any, /) -> int:
        with suppress(Full):
            if text := bytes(data):
                self._queue.put_nowait(text)
        return memoryview(data).nbytes

    def drain(self) -> None:
        with suppress(Full):
            self._queue.put(b"", timeout=DRAIN_SECONDS)
            self._thread.join(DRAIN_SECONDS)

    def _copy(self) -> None:
        while data := self._queue.get():
            with suppress(OSError):
                while data:
                    data = data[os.write(self._descriptor, data) :]


@contextmanager
def unblocked_stderr() -> Iterator[None]:
    """A terminal is left as it is, since the live view draws around what is written there."""
    real = sys.__stderr__
    if real is None or real is not sys.stderr or real.isatty():
        yield
        return
    queued = _QueuedStream(real.fileno())
    buffered = io.BufferedWriter(queued)
    text = io.TextIOWrapper(buffered, real.encoding, "backslashreplace", line_buffering=True)
    try:
        with redirect_stderr(text):
            yield
    finally:
        text.flush()
        queued.drain()
