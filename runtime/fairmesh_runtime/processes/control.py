"""What the launcher and its workers say to each other. No algorithm's data passes this way.

launcher  Setup     ->
                       <- Listening     worker
launcher  Inputs    ->                  or Starts, in a service
                       <- States        the blocks have their first values, and stand still
launcher  Addresses ->
launcher  Go        ->
                       <- States ...
launcher  Updates   ->                  in a service, to the blocks that a patch changes
                       <- States ...    from every block that the change reaches

Each site has a spawner, which takes Commands and reports who has Exited. On another machine a
manager passes those on. It also says that it has Arrived, and answers a Probe.
"""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct

from fairmesh_protocol.algorithms import Averaging, Balance, Safe
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.handshake import Credentials
from fairmesh_protocol.messages import Message
from fairmesh_protocol.service.rows import Update
from fairmesh_runtime.agent.callbacks import CallbackReport
from fairmesh_runtime.agent.loop import State
from fairmesh_runtime.agent.report import Report as BlockReport
from fairmesh_runtime.agent.user_code import Function, Imported
from fairmesh_runtime.faults.kinds import Effect, Fault
from fairmesh_runtime.processes.call_log import Call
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

    ports: list[tuple[int, Address]]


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
    """To a spawner: start this worker, after ending any earlier incarnation of it."""

    worker: int


class Exited(Message, frozen=True):
    """What a spawner writes to standard output when a worker ends."""

    worker: int
    status: int  # Negative for a signal.


class Setup(Message, frozen=True):
    """A worker's first order."""

    real_signals: bool = False  # Whether it is one agent, so that faults can strike the process.
    traced: bool = False  # Whether to report every change of a value, or call of `on_value`.
    service: bytes | None = None  # The id in a service's journals, or None in a run.
    state: str | None = None
    on_value: Function | None = None
    acknowledged: bool = False  # Whether grants wait until the launcher has had the values.
    local: bool = False  # Whether it is on the launcher's machine, and so is killed at its end.


class Inputs(Message, frozen=True):
    blocks: list[Block]
    faults: list[Fault]
    restarted: bool


class Starts(Message, frozen=True):
    """The first update of each of these blocks, which has all of its rows."""

    updates: list[Update]
    faults: list[Fault]


class Updates(Message, frozen=True):
    updates: list[Update]


class Dismiss(Message, frozen=True):
    """This block has no agent left."""

    block: int


class Addresses(Message, frozen=True):
    blocks: list[int]  # Whose peers they are.
    addresses: dict[int, Address | None]  # By peer, and None for one that is down.
    sites: dict[int, int]  # By peer, if links use TLS.


class Ended(Message, frozen=True):
    """In a run: the processes of these blocks have ended, so calling them again is of no use."""

    blocks: list[int]


class Go(Message, frozen=True):
    blocks: list[int]


class Retire(Message, frozen=True):
    """Give these agents' callbacks the value 0."""

    agents: list[str]


class Stuck(Message, frozen=True):
    """These agents' callbacks have not returned, in the launcher or in any worker."""

    agents: list[str]


class Ack(Message, frozen=True):
    """The launcher's callback and its trace have had the last States that asked for this."""


class Listening(Message, frozen=True):
    address: Address


class Change(NamedTuple):
    time: float  # On the machine's monotonic clock.
    block: int
    values: Floats


class States(Message, frozen=True):
    effects: list[Effect]
    wants_ack: bool = False
    # In a run:
    states: Sequence[State] = ()
    changes: Sequence[Change] = ()
    progress: tuple[int, float] | None = None  # The round, and how much of its work is done.
    # In a service:
    reports: Sequence[BlockReport] = ()
    callbacks: CallbackReport | None = None
    calls: Sequence[Call] = ()


class Failed(Message, frozen=True):
    block: int | None
    round: int | None  # None if the reason itself names the agent and the round.
    reason: str


Command = Bootstrap | Wake | Respawn
Order = Setup | Inputs | Starts | Updates | Dismiss | Addresses | Ended | Go | Retire | Stuck | Ack
Report = Listening | States | Failed
