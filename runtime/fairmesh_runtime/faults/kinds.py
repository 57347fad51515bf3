"""The kinds of fault that a plan can inject, in the form in which workers are told of them."""

import math
from enum import StrEnum
from typing import Literal, NamedTuple

from msgspec import Struct


class Kind(StrEnum):
    CRASH = "crash"
    RESTART = "restart"
    PAUSE = "pause"
    PARTITION = "partition"
    DELAY = "delay"
    RESET = "reset"
    DROP = "drop"
    REPEAT = "repeat"
    CORRUPT = "corrupt"
    SCRAMBLE = "scramble"  # Only in a service.


Direction = Literal["both", "in", "out"]


class Fault(Struct, frozen=True, kw_only=True):
    number: int  # Its place in the plan.
    kind: Kind
    blocks: frozenset[int] = frozenset()
    round: int | None = None  # Either this
    time: float | None = None  # or this, in seconds from the block's start.
    duration: float = math.inf
    direction: Direction = "both"
    latency: float = 0
    jitter: float = 0
    seed: int = 0


class Effect(NamedTuple):
    fault: int
    block: int
    round: int
