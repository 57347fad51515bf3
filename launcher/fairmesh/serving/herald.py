"""Announcing a service's results, and telling whether a revision has settled."""

import math
from functools import partial

from msgspec.structs import replace

from fairmesh.serving.board import Board
from fairmesh.serving.brief import Brief
from fairmesh.serving.revisions import Revision

GOOD_ENOUGH = 0.99  # Of the bound.


class Herald:
    def __init__(self, board: Board, brief: Brief) -> None:
        self._board, self._brief = board, brief
        self._announced: tuple[object, ...] = ()
        self.settled = False

    async def review(self, revision: Revision) -> bool:
        """Announce any news. Returns whether a hurried epoch fell short of the bound."""
        board, instance, aside = self._board, revision.instance, self._brief.aside
        calm = self.settled = board.calm
        # While agents are at work, only a new revision, a death or a return is news.
        unsettled = (revision.number, *board.down, None)
        news = (revision.number, board.changes) if calm else unsettled
        if news == self._announced:
            return False
        answer, improvable = board.answer(instance, revision.number, calm), calm and board.hurried
        answer.facts["faults"] = self._brief.describe_faults(board.effects)
        conclude = partial(board.conclude, instance, answer, board.duals(), self._brief.exact)
        if not (result := await aside(conclude)):
            return False
        if short := improvable and result.omega < GOOD_ENOUGH * (result.upper_bound or math.inf):
            result, news = replace(result, settled=False), unsettled
        self._announced, self.settled = news, bool(result.settled)
        await aside(partial(self._brief.on_result, result, revision))
        return short
