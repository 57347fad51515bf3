"""What the launcher and its workers say to each other in a service.

launcher  Inputs  ->                  to the blocks whose input has changed
                      <- States       they have lowered their values, and pause
launcher  Go      ->                  once all of them have
                      <- States ...   from every block that the epoch reaches

Before Go, the callbacks of agents that have left are told to Retire them.
"""

from msgspec import Struct

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.messages import Epoch, Message
from fairmesh_protocol.program import Duals
from fairmesh_protocol.recount import LocalInput
from fairmesh_runtime.agent.callbacks import CallbackReport
from fairmesh_runtime.agent.user_code import Function
from fairmesh_runtime.faults.kinds import Effect, Fault
from fairmesh_runtime.transport.network import Address


class Terms(Message, frozen=True):
    """In place of an assignment."""

    state: str | None
    service: bytes  # The id in its journals.
    on_value: Function | None
    guarded: bool  # Whether the launcher has callbacks, which must see a value before we go on.
    real_signals: bool


class Inputs(Message, frozen=True):
    inputs: list[LocalInput]
    leaving: list[int]
    faults: list[Fault]


class Whereabouts(Message, frozen=True):
    addresses: dict[int, Address | None]  # None for a block that is down.
    sites: dict[int, int]


class Go(Message, frozen=True):
    epoch: Epoch
    blocks: list[int]


class Retire(Message, frozen=True):
    """Give these agents' callbacks the value 0."""

    agents: list[str]


class Holds(Message, frozen=True):
    """Capacity that must stay where it is, because a callback has not returned."""

    agents: list[str]  # Those whose callbacks are stuck.
    resources: list[int]  # Those that a leaver may still be using.


class Noted(Message, frozen=True):
    """The last States have been taken in. Until then, a worker sends no more."""


class Effort(Struct, frozen=True, array_like=True):
    """In this life of a block."""

    rounds: int = 0
    messages: int = 0
    bytes: int = 0
    solves: int = 0


class State(Struct, frozen=True, eq=False):
    """Each one makes the block's earlier ones obsolete."""

    block: int
    revision: int
    values: Floats | None  # None once it has left or crashed.
    busy: bool = False
    epoch: Epoch | None = None  # The last that it finished, and of that epoch:
    absent: list[int] = []
    duals: Duals | None = None
    effort: Effort = Effort()


class States(Message, frozen=True):
    states: list[State]
    effects: list[Effect]
    callbacks: CallbackReport | None = None


Order = Inputs | Whereabouts | Go | Retire | Holds | Noted
