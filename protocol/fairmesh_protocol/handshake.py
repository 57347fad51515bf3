"""The handshake, which binds a connection to one run and one pair of ends.

    listener  Challenge ->
                           <- Hello    caller
    listener  Welcome or Farewell ->

Each end proves the run's secret over a nonce of the other's choosing, so a recorded handshake is
worthless. The listener speaks last, so a caller never trusts a connection that was turned away.

A caller of another version answers the challenge with a Mismatch, and is answered in kind. Those
two messages must never change, so that any two releases can name each other.
"""

import hmac
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

from fairmesh_protocol.errors import Offence, Violation, require
from fairmesh_protocol.limits import PROTOCOL_VERSION, RELEASE
from fairmesh_protocol.messages import Message

NONCE_BYTES = 16
SECRET_BYTES = 32
Nonce = Annotated[bytes, Meta(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]


class Credentials(Struct, frozen=True):
    run: Nonce
    secret: bytes

    def __repr__(self) -> str:
        return f"Credentials(run={self.run.hex()})"


class Ends(NamedTuple):
    caller: int
    listener: int


class Challenge(Message, frozen=True):
    version: int
    nonce: Nonce


class Mismatch(Message, frozen=True):
    """The sender speaks another version than the receiver, and says which release it is."""

    version: int
    release: Annotated[str, Meta(pattern=r"\A[0-9A-Za-z.+-]{1,32}\Z")]  # It reaches a terminal.


OURS = Mismatch(PROTOCOL_VERSION, RELEASE)
FIRST_RELEASE = Mismatch(1, "0.1.0")  # It hangs up where later ones send this.


class Hello(Message, frozen=True):
    version: int
    run: Nonce
    caller: int
    listener: int
    nonce: Nonce
    received: int  # How many messages earlier connections of this link delivered to the sender.
    proof: bytes

    @property
    def ends(self) -> Ends:
        return Ends(self.caller, self.listener)


class Welcome(Message, frozen=True):
    received: int
    proof: bytes


class Farewell(Message, frozen=True):
    """The caller is who it says, but the listener has no such link, or has it no longer."""

    proof: bytes


def challenge(nonce: bytes) -> Challenge:
    return Challenge(PROTOCOL_VERSION, nonce)


def hello(
    credentials: Credentials, ends: Ends, asked: Challenge, nonce: bytes, received: int
) -> Hello:
    _require_our_version(asked.version)
    unproven = Hello(PROTOCOL_VERSION, credentials.run, *ends, nonce, received, b"")
    return replace(unproven, proof=_proof(credentials, "hello", asked, unproven, received))


def verify(credentials: Credentials, asked: Challenge, answer: Hello) -> None:
    """Raise the violation that keeps the caller out, if there is one."""
    _require_our_version(answer.version)
    require(answer.run == credentials.run, Offence.WRONG_RUN, "the caller is of another run")
    _require_proof(answer.proof, _proof(credentials, "hello", asked, answer, answer.received))


def welcome(credentials: Credentials, asked: Challenge, answer: Hello, received: int) -> Welcome:
    return Welcome(received, _proof(credentials, "welcome", asked, answer, received))


def farewell(credentials: Credentials, asked: Challenge, answer: Hello) -> Farewell:
    return Farewell(_proof(credentials, "farewell", asked, answer, 0))


def confirm(
    credentials: Credentials, asked: Challenge, answer: Hello, reply: Welcome | Farewell
) -> None:
    """Raise unless the reply comes from the listener that the caller meant to reach."""
    if isinstance(reply, Welcome):
        _require_proof(reply.proof, welcome(credentials, asked, answer, reply.received).proof)
    else:
        _require_proof(reply.proof, farewell(credentials, asked, answer).proof)


def _proof(
    credentials: Credentials, role: str, asked: Challenge, answer: Hello, received: int
) -> bytes:
    text = (
        f"fairmesh {PROTOCOL_VERSION} {role} {credentials.run.hex()} {answer.caller} "
        f"{answer.listener} {asked.nonce.hex()} {answer.nonce.hex()} {received}"
    )
    return hmac.digest(credentials.secret, text.encode(), "sha256")


def _require_proof(given: bytes, wanted: bytes) -> None:
    require(hmac.compare_digest(given, wanted), Offence.WRONG_SECRET, "the proof does not match")


def _require_our_version(version: int) -> None:
    if version != PROTOCOL_VERSION:
        raise wrong_version(version)


def wrong_version(version: int, release: str | None = None, verb: str = "runs") -> Violation:
    if release is None and version == FIRST_RELEASE.version:
        release = FIRST_RELEASE.release
    theirs = f"fairmesh {release}" if release else "another release"
    return Violation(
        Offence.WRONG_VERSION,
        f"it {verb} {theirs} (protocol version {version}), and this is fairmesh {RELEASE} "
        f"(protocol version {PROTOCOL_VERSION}). Install the same release on both",
    )
