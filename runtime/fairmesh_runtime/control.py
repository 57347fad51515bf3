"""What the launcher and its workers say to each other. No algorithm's data passes this way.

launcher  Assignment ->
                        <- Listening   worker
launcher  Directory  ->
                        <- Status ..., then Finished or Failed
"""

from msgspec import Struct

from fairmesh_protocol.algorithms import Averaging, Balance, Safe
from fairmesh_protocol.block import Block
from fairmesh_protocol.handshake import Credentials
from fairmesh_protocol.messages import Message
from fairmesh_protocol.rounds import Outcome
from fairmesh_runtime.loading import Imported
from fairmesh_runtime.switchboard import Address

LAUNCHER = -1  # Its id in a handshake, where workers count from 0.
CONTROL_BYTES_MAX = 2**31

AnyAlgorithm = Safe | Averaging | Balance | Imported


class Bootstrap(Struct, frozen=True):
    """What a spawner reads from standard input, which keeps the secret off command lines."""

    credentials: Credentials
    launcher: Address
    algorithm: AnyAlgorithm
    workers: list[int]
    patience: float


class Exited(Struct, frozen=True):
    """What a spawner writes to standard output when a worker ends."""

    worker: int
    status: int  # Negative for a signal.


class Assignment(Message, frozen=True):
    blocks: list[Block]
    host: str


class Listening(Message, frozen=True):
    address: Address


class Directory(Message, frozen=True):
    addresses: dict[int, Address]  # For each peer of the worker's blocks.


class Status(Message, frozen=True):
    round: int
    work_done: float


class Finished(Message, frozen=True):
    outcomes: list[Outcome]


class Failed(Message, frozen=True):
    block: int | None
    round: int | None  # None if the reason itself names the agent and the round.
    reason: str


Order = Assignment | Directory
Report = Listening | Status | Finished | Failed
