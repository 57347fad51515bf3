"""A device's claim to rows that it is about to enter.

Two devices that each entered an empty row alone would each take all of it. So a device first asks
all others for the row. Of two that claim one row at once, the one with the lower id goes first, as
in Ricart and Agrawala's mutual exclusion.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import trio

from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.service.rows import Key

POLLS = 200  # How long a device has to answer.
POLLS_IF_SILENT = 40  # For one that has not answered for a patience.
POLLS_MAX = 10 * POLLS  # For the whole claim, while other devices go first.


class Contested(LocalError):
    """Other devices kept claiming the same rows."""


@dataclass(eq=False)
class Question:
    """One asking of one device. An answer that was under way before it does not count."""

    polls_left: int  # Polls and not seconds, so that a device that stalled blames no one.


class Claim:
    def __init__(self, keys: Iterable[Key] = ()) -> None:
        self.keys = frozenset(keys)
        self.open: dict[int, Question] = {}  # By device.
        self._news = trio.Event()

    def ask(self, device: int, silent: bool = False) -> None:
        self.open[device] = Question(POLLS_IF_SILENT if silent else POLLS)

    def note_answer(self, device: int, question: Question, contested: bool) -> None:
        if self.open.get(device) is question:
            del self.open[device]
            if contested:
                self.ask(device)
            self._news.set()

    async def wait(self, poll_seconds: float, is_gone: Callable[[int], bool]) -> set[int]:
        """Returns the devices that have not answered, with no checkpoint since it last looked."""
        for _ in range(POLLS_MAX):
            with trio.move_on_after(poll_seconds):
                while any(q.polls_left > 0 and not is_gone(d) for d, q in self.open.items()):
                    self._news = trio.Event()
                    await self._news.wait()
                return set(self.open)
            for question in self.open.values():
                question.polls_left -= 1
        raise Contested
