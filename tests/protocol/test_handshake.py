import pytest
from msgspec.structs import replace

from fairmesh_protocol import handshake
from fairmesh_protocol.errors import Offence, Violation
from fairmesh_protocol.handshake import Credentials, Ends, Farewell, Welcome

OURS = Credentials(b"r" * 16, b"s" * 32)
ENDS = Ends(caller=3, listener=7)
ASKED = handshake.challenge(b"1" * 16)
HELLO = handshake.hello(OURS, ENDS, ASKED, b"2" * 16, 0)


def hello(credentials=OURS, ends=ENDS, asked=ASKED):
    return handshake.hello(credentials, ends, asked, b"2" * 16, 0)


@pytest.mark.parametrize(
    ("answer", "offence"),
    [
        (replace(HELLO, version=1), Offence.WRONG_VERSION),
        (hello(replace(OURS, run=b"x" * 16)), Offence.WRONG_RUN),
        (replace(HELLO, received=1), Offence.WRONG_SECRET),
        (hello(replace(OURS, secret=b"x" * 32)), Offence.WRONG_SECRET),
        (hello(asked=handshake.challenge(b"0" * 16)), Offence.WRONG_SECRET),  # A replay.
        (replace(hello(ends=Ends(4, 7)), caller=3), Offence.WRONG_SECRET),  # Another link's proof.
    ],
)
def test_listener_believes_only_a_proven_caller(answer, offence):
    with pytest.raises(Violation) as caught:
        handshake.verify(OURS, ASKED, answer)
    assert caught.value.offence == offence


def test_caller_accepts_the_listeners_proof_but_not_an_echo_of_its_own():
    welcome = handshake.welcome(OURS, ASKED, HELLO, 0)
    handshake.confirm(OURS, ASKED, HELLO, welcome)
    for forgery in (Welcome(0, HELLO.proof), Farewell(welcome.proof), replace(welcome, received=1)):
        with pytest.raises(Violation, match="wrong-secret"):
            handshake.confirm(OURS, ASKED, HELLO, forgery)


def test_secret_stays_out_of_logs():
    assert "sss" not in repr(OURS)
    assert OURS.secret.hex() not in repr(OURS)
