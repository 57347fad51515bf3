"""What the launcher and its workers say to each other. No algorithm's data passes this way.

launcher  Assignment ->
                        <- Listening   worker
launcher  Directory  ->
                        <- Status and News ..., then Finished or Failed

Each site has a spawner, which takes Commands and reports who has Exited. On another machine a
manager passes those on. It also says that it has Arrived, and answers a Probe.
"""

from typing import NamedTuple

from msgspec import Struct

from fairmesh_protocol.algorithms import Averaging, Balance, Safe
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.handshake import Credentials
from fairmesh_protocol.messages import Message
from fairmesh_protocol.rounds import Outcome
from fairmesh_runtime.agent.user_code import Imported
from fairmesh_runtime.faults.kinds import Effect, Fault
from fairmesh_runtime.processes import orders
from fairmesh_runtime.transport.network import Address
from fairmesh_runtime.transport.tls import Identity

LAUNCHER = -1  # Its id in a handshake, and its site. Workers and other sites count from 0.
CONTROL_BYTES_MAX = 2**31

AnyAlgorithm = Safe | Averaging | Balance | Imported


def site_manager_id(site: int) -> int:
    return LAUNCHER - 1 - site


class Ticket(Struct, frozen=True):
    """All that a site manager needs in order to call the launcher."""

    credentials: Credentials
    identity: Identity
    site: int
    launcher: Address | None  # None to call through ssh.
    patience: float


class Arrived(Message, frozen=True):
    machine: str
    rank_count: int | None


class Probe(Message, frozen=True):
    """To a site manager: see whether these sites answer at these addresses."""

    doors: list[tuple[int, Address]]


class Probed(Message, frozen=True):
    closed: list[tuple[int, Address, str]]  # With what stood in the way.


class Bootstrap(Message, frozen=True):
    """A spawner's first command. It comes on standard input, to keep secrets off command lines."""

    credentials: Credentials
    identity: Identity | None
    launcher: Address
    listen: Address  # A site manager fills in an empty host.
    port_count: int
    algorithm: AnyAlgorithm
    workers: list[int]
    patience: float
    journaled: list[int]  # The workers that may be restarted.


class Wake(Message, frozen=True):
    """To a spawner: continue this worker, as soon as it has stopped."""

    worker: int


class Respawn(Message, frozen=True):
    """To a spawner: start this worker, after ending any earlier life of it."""

    worker: int


class Exited(Message, frozen=True):
    """What a spawner writes to standard output when a worker ends."""

    worker: int
    status: int  # Negative for a signal.


class Assignment(Message, frozen=True):
    blocks: list[Block]
    sites: dict[int, int]  # For each peer, if links use TLS.
    faults: list[Fault]
    real_signals: bool  # Whether the worker is one agent, so that faults can strike the process.
    traced: bool


class Listening(Message, frozen=True):
    address: Address


class Directory(Message, frozen=True):
    addresses: dict[int, Address | None]  # For each peer of the worker's blocks.


class Status(Message, frozen=True):
    round: int
    work_done: float


class Change(NamedTuple):
    time: float  # On the machine's monotonic clock.
    block: int
    values: Floats


class News(Message, frozen=True):
    effects: list[Effect]
    changes: list[Change]


class Finished(Message, frozen=True):
    outcomes: list[Outcome]


class Failed(Message, frozen=True):
    block: int | None
    round: int | None  # None if the reason itself names the agent and the round.
    reason: str


Command = Bootstrap | Wake | Respawn
Order = Assignment | Directory | orders.Terms | orders.Order
Report = Listening | Status | News | Finished | Failed | orders.States
