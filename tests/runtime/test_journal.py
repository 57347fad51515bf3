from io import BytesIO

import numpy as np
import pytest

from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.shares import Shares, Transfers
from fairmesh_runtime.agent.journal import Journal, revive
from support.cases import chain
from support.lockstep import lone_blocks

GIVER = lone_blocks(chain(2))[0]


def journal_after_giving_half():
    shares, file = Shares(GIVER), BytesIO()
    Journal(file).write(shares.statement())
    shares.give(shares.withdraw(Transfers(*np.array([[0], [1], [EVEN_SHARE // 2]]))))
    Journal(file).write(shares.statement())
    return file.getvalue()


def test_restart_does_not_reclaim_a_grant():
    outcome = revive(GIVER, Journal(BytesIO(journal_after_giving_half())))
    assert (list(outcome.values), outcome.ledger) == ([0.25], [(0, 0, 1, EVEN_SHARE // 2)])


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda d: d[:-1], lambda d: d[:9] + b"?" + d[10:]]
)
def test_missing_or_torn_journal_holds_nothing(damage):
    assert list(revive(GIVER, Journal(BytesIO(damage(journal_after_giving_half())))).values) == [0]
