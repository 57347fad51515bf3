"""What a supervisor is given to work with, whether for real or in the simulator."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from fairmesh.result import Injection, Result
from fairmesh.serving.patches import Revision
from fairmesh.serving.store import Store
from fairmesh_protocol.program import Algorithm
from fairmesh_runtime.agent.callbacks import Offload, OnValue
from fairmesh_runtime.faults.kinds import Effect, Fault
from fairmesh_runtime.processes import orders
from fairmesh_runtime.transport.network import Address


class Crew(Protocol):
    """Worker processes, or their stand-ins in the simulator."""

    addresses: dict[int, Address]  # Of the workers that are up.
    secured: bool

    async def hire(self, worker: int, site: int) -> str | None:
        """Start a worker and wait until it listens. Returns why it could not be."""

    async def can_hire(self, site: int) -> bool: ...
    async def send(self, worker: int, order: orders.Order) -> None: ...
    async def require_open(self, pairs: Iterable[tuple[int, int]]) -> None: ...
    def dismiss(self, worker: int) -> None: ...
    def note_pause(self, worker: int, seconds: float) -> None: ...


@dataclass(frozen=True)
class Brief:
    algorithm: Algorithm
    faults: Sequence[Fault]
    describe_faults: Callable[[Sequence[Effect]], tuple[Injection, ...]]
    patience: float
    restarts: bool  # Whether blocks that die unplanned are started again.
    exact: bool
    on_value: OnValue | None  # Unless it runs beside the agents.
    on_result: Callable[[Result, Revision], None]
    aside: Offload  # For work that takes long.
    store: Store | None = None
