"""The messages of an open link. Each is a msgpack array that starts with its name."""

import zlib
from typing import Annotated

from msgspec import Meta, Raw, Struct


class Payload(Struct, frozen=True, eq=False, array_like=True, forbid_unknown_fields=True):
    """What a round carries. The round's number tells its kind, so it needs no name."""


class Message(Struct, frozen=True, array_like=True, forbid_unknown_fields=True, tag=str.lower):
    pass


class Round(Message, frozen=True):
    number: int
    payload: Raw  # Left encoded until the receiver reaches this round and knows what to expect.
    checksum: int  # TCP's own is too weak to stake feasibility on: a damaged grant makes capacity.

    @classmethod
    def of(cls, number: int, payload: bytes) -> "Round":
        return cls(number, Raw(payload), zlib.crc32(payload, number))

    @property
    def intact(self) -> bool:
        return self.checksum == zlib.crc32(self.payload, self.number)


class Epoch(Message, frozen=True):
    """In a service: the rounds that follow are those of this epoch, and start from 1 again."""

    number: Annotated[int, Meta(ge=1, le=2**62)]
    cold: bool  # Whether it starts cold and plays all of the algorithm's rounds.
    growths: Annotated[int, Meta(ge=0, le=2**31)]  # How often its region has had to grow.
    resumes: bool  # Whether it takes in the region of the last epoch on this link.
    closed: bool  # Whether it takes in no more news.
    rows: list[tuple[int, str, Annotated[int, Meta(ge=0, le=2**40)]]]  # Kind, name and hops left.


class Decline(Message, frozen=True):
    """In a service: play this epoch without the sender, which will begin another when it can."""

    number: int


class Heartbeat(Message, frozen=True):
    """The sender is alive, though it has nothing to say yet."""

    sent: int  # How many messages it has sent on this link.


class Goodbye(Message, frozen=True):
    """The sender needs nothing more and will send nothing more. It is answered in kind."""
