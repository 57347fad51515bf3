from io import BytesIO

import pytest

from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.rows import RESOURCE, Row, Update
from fairmesh_runtime.agent.service_journal import CHANGE_BYTES_MIN, ServiceJournal

KEY = RESOURCE, "r"


def journal_after(shares):
    """The file's bytes after each of these shares has been recorded."""
    holdings, file, states = Holdings(0, oblivious=False), BytesIO(), []
    holdings.update(Update(0, 0, [Row(*KEY, 1, ("a", "b"), (0, 1), (1, 0), (0, 0))], True))
    journal = ServiceJournal(file, b"ours", durable=False)
    for share in shares:
        holdings.set_held(KEY, "a", share)
        journal.record(holdings)
        states.append(file.getvalue())
    return states


def recalled(data, service=b"ours"):
    saved = ServiceJournal(BytesIO(data), service).recall()
    return saved and saved.stakes[KEY].held["a"]


def test_restart_has_the_last_share_and_the_file_stays_small():
    states = journal_after(range(2000, 0, -1))
    assert [recalled(state) for state in states[::97]] == list(range(2000, 0, -97))
    assert max(map(len, states)) < 2 * CHANGE_BYTES_MIN


def test_file_that_was_cut_short_or_damaged_never_gives_back_an_earlier_share():
    *_, data = journal_after([900, 500, 100])
    flipped = (data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in range(len(data)))
    cut = (data[:length] for length in range(len(data)))
    assert {recalled(damaged) for damaged in (*flipped, *cut)} == {None}


@pytest.mark.parametrize("written", [1, 20, None])
def test_change_whose_header_was_never_written_is_left_out(written):
    before, after = journal_after([900, 500])
    assert recalled(before + after[len(before) :][:written]) == 900


def test_journal_of_another_service_holds_nothing():
    assert recalled(journal_after([900])[0], b"theirs") is None
