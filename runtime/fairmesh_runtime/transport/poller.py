"""One task that reads all of a process's plain sockets.

A task for each socket would cost a trip through Trio's scheduler, and a system call to arm its
wait, for every message. That is more than all the rest of a message's way.
"""

import os
import select
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

YIELDS_MAX = 16

_current = trio.lowlevel.RunVar["Poller | None"]("poller", None)


class Poller:
    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._readers: dict[int, Callable[[], None]] = {}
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
        self._epoll.register(descriptor, select.EPOLLIN)
        self._readers[descriptor] = on_readable
        try:
            yield
        finally:
            del self._readers[descriptor]
            self._epoll.unregister(descriptor)
            if not self._readers:  # A caller's Trio run may go on long after ours.
                self._needed.cancel()
                _current.set(None)

    def read_until(self, done: Callable[[], bool], seconds: float) -> None:
        """Every other task of the process waits meanwhile.

        It first offers its core to other processes. Where many share one, that lets a round's
        messages arrive together, and spares their senders the cost of waking a sleeper.
        """
        yields, deadline = YIELDS_MAX, time.monotonic() + seconds
        while not done() and (left := deadline - time.monotonic()) > 0:
            if yields:
                yields, left = yields - 1, 0
                os.sched_yield()
            self._poll(left)

    def _poll(self, seconds: float) -> None:
        for descriptor, _ in self._epoll.poll(seconds):
            self._readers[descriptor]()

    async def _run(self) -> None:
        with self._epoll, self._needed:
            while True:
                await trio.lowlevel.wait_readable(self._epoll)
                self._poll(0)
