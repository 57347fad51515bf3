"""The handshake, which binds a connection to one run and one pair of ends.

    listener  Challenge ->
                           <- Hello    caller
    listener  Welcome   ->

Each end proves the run's secret over a nonce of the other's choosing, so a recorded handshake is
worthless. The listener speaks last, so a caller never trusts a connection that was turned away.
"""

import hmac
from collections.abc import Container
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import PROTOCOL_VERSION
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


class Hello(Message, frozen=True):
    version: int
    run: Nonce
    caller: int
    listener: int
    nonce: Nonce
    proof: bytes

    @property
    def ends(self) -> Ends:
        return Ends(self.caller, self.listener)


class Welcome(Message, frozen=True):
    proof: bytes


def challenge(nonce: bytes) -> Challenge:
    return Challenge(PROTOCOL_VERSION, nonce)


def hello(credentials: Credentials, ends: Ends, asked: Challenge, nonce: bytes) -> Hello:
    _require_our_version(asked.version)
    proof = _proof(credentials, "hello", ends, asked.nonce, nonce)
    return Hello(PROTOCOL_VERSION, credentials.run, ends.caller, ends.listener, nonce, proof)


def welcome(
    credentials: Credentials, expected: Container[Ends], asked: Challenge, answer: Hello
) -> Welcome:
    """Admit the caller, or raise the violation that keeps it out."""
    _require_our_version(answer.version)
    require(answer.run == credentials.run, Offence.WRONG_RUN, "the caller is of another run")
    require(answer.ends in expected, Offence.WRONG_PEER, "no such link is awaited")
    transcript = (answer.ends, asked.nonce, answer.nonce)
    _require_proof(answer.proof, _proof(credentials, "hello", *transcript))
    return Welcome(_proof(credentials, "welcome", *transcript))


def confirm(credentials: Credentials, asked: Challenge, answer: Hello, reply: Welcome) -> None:
    """Raise unless the listener is the one that the caller meant to reach."""
    transcript = (answer.ends, asked.nonce, answer.nonce)
    _require_proof(reply.proof, _proof(credentials, "welcome", *transcript))


def _proof(
    credentials: Credentials, role: str, ends: Ends, listener_nonce: bytes, caller_nonce: bytes
) -> bytes:
    text = (
        f"fairmesh {PROTOCOL_VERSION} {role} {credentials.run.hex()} {ends.caller} {ends.listener} "
        f"{listener_nonce.hex()} {caller_nonce.hex()}"
    )
    return hmac.digest(credentials.secret, text.encode(), "sha256")


def _require_proof(given: bytes, wanted: bytes) -> None:
    require(hmac.compare_digest(given, wanted), Offence.WRONG_SECRET, "the proof does not match")


def _require_our_version(version: int) -> None:
    detail = f"the peer speaks version {version}, and we speak {PROTOCOL_VERSION}"
    require(version == PROTOCOL_VERSION, Offence.WRONG_VERSION, detail)
