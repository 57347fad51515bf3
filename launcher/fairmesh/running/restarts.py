"""Which of a service's dead blocks start again, and when."""

from collections.abc import Callable

import trio

from fairmesh.serving.board import Board
from fairmesh.serving.brief import Brief, Crew
from fairmesh_runtime.faults.kinds import Fault, Kind
from fairmesh_runtime.transport.backoff import Backoff

RESTART_PATIENCES = (0.01, 3)  # The shortest and the longest pause.


class Restarter:
    def __init__(self, board: Board, brief: Brief, on_due: Callable[[], None]) -> None:
        self._board, self._brief, self._on_due = board, brief, on_due
        self._backoffs: dict[int, Backoff] = {}
        self.due: set[int] = set()

    async def await_return(self, block: int, fault: Fault | None, crew: Crew) -> None:
        """Make the block due once its pause is over and its site answers, if it is to return."""
        if not (fault.kind is Kind.RESTART if fault else self._brief.restarts):
            return
        roster = self._board.roster
        backoff = self._backoffs.setdefault(
            block, Backoff(self._brief.patience, *RESTART_PATIENCES)
        )
        await trio.sleep(fault.duration if fault else backoff.next_pause())
        while block in roster.inputs and block in self._board.down:
            if await crew.can_hire(roster.sites[roster.workers[block]]):
                self.due.add(block)
                self._on_due()
                return
            await trio.sleep(backoff.next_pause())

    def take_due(self) -> list[int]:
        due, self.due = self.due, set()
        return sorted(due & self._board.roster.inputs.keys() & self._board.down.keys())

    def forget(self, block: int) -> None:
        self._backoffs.pop(block, None)
