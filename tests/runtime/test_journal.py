from io import BytesIO

import numpy as np
import pytest

from fairmesh_protocol.algorithms import Safe
from fairmesh_protocol.rounds import Participant
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_runtime.agent.journal import RunJournal
from support.cases import chain
from support.lockstep import lone_blocks

GIVER = lone_blocks(chain(2))[0]


def journal_after_giving_half():
    participant, journal = (Participant(GIVER, Safe()), RunJournal(file := BytesIO(), False))
    shares = participant.shares
    journal.record(participant)
    shares.want(np.array([0.25]))
    shares.give(np.array([0, EVEN_SHARE // 2]))
    journal.record(participant)
    return file.getvalue()


def recalled(data):
    return RunJournal(BytesIO(data), restarted=True).recall(GIVER)


def test_restart_does_not_reclaim_a_grant():
    outcome = recalled(journal_after_giving_half())
    assert (list(outcome.values), outcome.ledger) == ([0.25], [(0, 0, 1, EVEN_SHARE // 2)])


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda d: d[:-1], lambda d: d[:9] + b"?" + d[10:]]
)
def test_missing_or_torn_journal_holds_nothing(damage):
    assert list(recalled(damage(journal_after_giving_half())).values) == [0]


def test_journal_that_does_not_fit_on_the_disk_holds_nothing():
    class NearlyFull(BytesIO):
        def write(self, data):
            return super().write(data[:9])

    participant = Participant(GIVER, Safe())
    RunJournal(file := NearlyFull(journal_after_giving_half()), False).record(participant)
    assert file.getvalue() == b""
