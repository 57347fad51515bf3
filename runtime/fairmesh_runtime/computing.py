"""Long computations, on a thread so that links stay alive, and one at a time in a process."""

import math

import trio

from fairmesh_protocol.program import Work

USERS_TURN_PATIENCES = 4  # How long users' code may compute between two rounds.


class Computer:
    def __init__(self, patience: float) -> None:
        self._users_turn_seconds = USERS_TURN_PATIENCES * patience
        self._one_at_a_time = trio.Lock()

    async def __call__(self, work: Work) -> None:
        async with self._one_at_a_time:
            with trio.move_on_after(self._users_turn_seconds if work.overdue else math.inf) as turn:
                # Abandoned on cancellation: the process ends then, and a solve can take minutes.
                await trio.to_thread.run_sync(work.task, abandon_on_cancel=True)
        if work.overdue and turn.cancelled_caught:
            raise work.overdue()
