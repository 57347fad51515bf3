"""One task that reads all of a process's plain sockets.

A task for each socket would cost a trip through Trio's scheduler, and a system call to arm its
wait, for every message. That is more than all the rest of a message's way.
"""

import selectors
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

_current = trio.lowlevel.RunVar["Poller | None"]("poller", None)


class Poller:
    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._needed = trio.CancelScope()

    @classmethod
    def current(cls) -> "Poller":
        if (poller := _current.get()) is None:
            _current.set(poller := cls())
            trio.lowlevel.spawn_system_task(poller._run)
        return poller

    @contextmanager
    def watching(self, descriptor: int, on_readable: Callable[[], None]) -> Iterator[None]:
        """`on_readable` must not raise."""
        self._selector.register(descriptor, selectors.EVENT_READ, on_readable)
        try:
            yield
        finally:
            self._selector.unregister(descriptor)
            if not self._selector.get_map():  # A caller's Trio run may go on long after ours.
                self._needed.cancel()
                _current.set(None)

    def poll(self, seconds: float) -> None:
        """Every other task of the process waits meanwhile."""
        for key, _ in self._selector.select(seconds):
            key.data()

    async def _run(self) -> None:
        with self._selector, self._needed:
            while True:
                await trio.lowlevel.wait_readable(self._selector)
                self.poll(0)
