"""A device that stays up and takes patches. Nothing here needs the instance, or scipy."""

import time
from collections.abc import AsyncIterator, Awaitable, Callable, Container, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from random import Random
from typing import Any

import trio

from fairmesh.devices.agent import explaining_failure
from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.origin import to_origin
from fairmesh.devices.patches import KINDS, apply_patch, apply_retirement, describe_row, named_rows
from fairmesh.devices.state_folder import Storage
from fairmesh.errors import NotStored, RunError, printable, quote, quote_some
from fairmesh.serving.changes import Accepted, require_revision
from fairmesh_protocol.handshake import Credentials
from fairmesh_protocol.program import Work
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.replica import NotSaved, Replica, Snapshot
from fairmesh_protocol.replication.row_state import RowState
from fairmesh_protocol.service.rows import Key
from fairmesh_runtime.agent.callbacks import Offload, OnValue, on_own_thread
from fairmesh_runtime.agent.computing import Computer
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.agent.serving_device import Hooks, ServingDevice, Situation
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.network import Address, Network, Tcp
from fairmesh_runtime.transport.tls import Identity, Tls

STATE_VERSION = 1


@dataclass(frozen=True)
class DeviceState:
    """It never changes, so any thread may read it."""

    device: str
    revision: int  # Counts the changes to this device's rows. The values fit it.
    patches: int  # How many of them this device has accepted itself.
    x: Mapping[str, float]
    settled: bool
    unreachable: list[str]  # Devices.
    stuck: list[str]  # Agents whose callbacks have not returned.
    origin: Origin = field(repr=False)
    row_states: Mapping[Key, RowState] = field(repr=False)
    unreachable_ids: frozenset[int] = field(repr=False)

    @property
    def status(self) -> str:
        return "degraded" if self.unreachable or self.stuck else "ok"

    def rows(self) -> dict[str, dict[str, Any]]:
        """The resources and parties that its agents are in, in the shape of an instance."""
        sections: dict[str, dict[str, Any]] = {kind.rows: {} for kind in KINDS.values()}
        for (kind, name), row in sorted(self.row_states.items()):
            if row.has_member_on(self.origin.contact.id):
                sections[KINDS[kind].rows][name] = describe_row(self.origin, row)
        return sections

    def to_dict(self, rows: bool = False) -> dict[str, Any]:
        keys = ("device", "revision", "patches", "settled", "status", "unreachable", "stuck")
        facts = {key: getattr(self, key) for key in keys}
        x = dict(sorted(self.x.items()))
        return {"version": STATE_VERSION, **facts, "x": x, **(self.rows() if rows else {})}


@dataclass(frozen=True)
class Observers:
    on_value: OnValue | None = None  # Called on a thread.
    on_state: Callable[[DeviceState], Awaitable[None]] | None = None  # Grants wait for it.
    warn: Callable[[str], None] = lambda text: None


@dataclass(frozen=True)
class Platform:
    """What the simulator replaces."""

    network: Network
    compute: Callable[[Work], Awaitable[None]]
    clock: Callable[[], float] = time.time
    random: Random = field(default_factory=Random)
    offload: Offload = on_own_thread

    @classmethod
    def real(cls, file: DeviceFile) -> "Platform":
        identity = Identity(file.keys.authority, file.keys.certificate, file.keys.key)
        return cls(Tls(identity, Tcp(latecomers=True)), Computer(file.patience))


class DeviceService:
    """Use it from the Trio run in which `serve_device` made it."""

    state: DeviceState

    def __init__(
        self,
        origin: Origin,
        storage: Storage,
        observers: Observers,
        platform: Platform,
        environment: Environment,
        tasks: trio.Nursery,
    ) -> None:
        self._storage, self._observers = storage, observers
        self._replica = Replica(
            origin, storage.snapshot, self._save, platform.clock, platform.random
        )
        hooks = Hooks(self._note, self._note_namesakes, observers.on_value, platform.offload)
        self._device = ServingDevice(self._replica, environment, hooks, tasks)
        self._in_order, self._unsaved, self._serving = trio.StrictFIFOLock(), False, False
        self._unreachable, self._stuck = frozenset[int](), frozenset[str]()

    @property
    def messages(self) -> int:
        """How many its agents have sent since the start."""
        return self._device.messages

    @property
    def accepted(self) -> int:
        """The latest revision. The values may not fit it yet."""
        return self._replica.snapshot.revision

    async def update(self, patch: object, expected: Container[int] | None = None) -> Accepted:
        """Returns once the new revision is on the disk, or raises InputError with no change."""
        replica = self._replica
        async with self._in_order:
            self._require_serving()
            named = (key for key, agents in named_rows(patch).items() if agents)
            unknown = [key for key in named if not replica.is_ours(replica.row(key))]
            unsure = await self._device.gossip.look_up(unknown) if unknown else set()
            require_revision(self.accepted, expected)
            rows, doubts = apply_patch(replica, patch, unsure)
            revision = self._accept(rows)
        for doubt in doubts:
            self._observers.warn(doubt)
        return Accepted(revision, doubts)

    async def retire(self, *agents: str, expected: Container[int] | None = None) -> Accepted:
        """Remove agents from all rows, and free their shares even if their device is dead."""
        async with self._in_order:
            require_revision(self.accepted, expected)
            return Accepted(self._accept(apply_retirement(self._replica, agents)), [])

    async def flush(self) -> None:
        """Returns once `state` and the values in force fit every patch so far."""
        await self._device.flush()

    @asynccontextmanager
    async def _running(self) -> AsyncIterator[None]:
        try:
            await self._device.start(self._storage.journal, self._storage.first_start)
            self._serving = True
            yield
            self._serving = False
            await self.flush()
        finally:
            self._serving = False
            self._device.gossip.close()

    def _require_serving(self) -> None:
        if not self._serving:
            raise RunError("the device has stopped, so it took no patch. Start it again.")

    def _accept(self, rows: Iterable[RowState]) -> int:
        self._require_serving()
        try:
            self._replica.write(rows, patch=True)
        except NotSaved as error:
            raise NotStored(str(error)) from None
        return self.accepted

    def _save(self, snapshot: Snapshot) -> None:
        try:
            self._storage.save(snapshot)
        except NotSaved as error:
            if not self._unsaved:
                self._observers.warn(f"{error} Until then this device takes no patch from anyone.")
            self._unsaved = True
            raise
        self._unsaved = False

    def _note_namesakes(self, names: list[str]) -> None:
        self._observers.warn(
            f"two devices each had an agent called {quote_some(names)}, so the newer one was "
            "removed. Add it again under another name."
        )

    async def _note(self, now: Situation) -> None:
        self._warn_of(now)
        origin, contacts = self._replica.origin, self._replica.contacts
        unreachable = sorted(contacts[device].device for device in now.unreachable)
        revision, patches, rows = now.given
        facts = (revision, patches, now.values, now.settled, unreachable, sorted(now.stuck))
        self.state = DeviceState(origin.contact.device, *facts, origin, rows, now.unreachable)
        if self._observers.on_state:
            await self._observers.on_state(self.state)

    def _warn_of(self, now: Situation) -> None:
        gossip, warn = self._device.gossip, self._observers.warn
        for device in sorted(now.unreachable - self._unreachable):
            name, address = self._replica.contacts[device].device, str(gossip.address(device))
            cause = printable(gossip.obstacle(device)) or "no answer"
            warn(f"going on without {quote(name)} at {quote(address)}: {cause}.")
        for agent in sorted(now.stuck - self._stuck):
            warn(f"the callback of agent {quote(agent)} has not returned. It keeps its shares.")
        self._unreachable, self._stuck = now.unreachable, now.stuck


def require_servable(file: DeviceFile) -> None:
    """Find what is wrong with a file before any state is made for it."""
    to_origin(file)
    file.algorithm.to_check()
    with explaining_failure(file):
        Platform.real(file)


@asynccontextmanager
async def serve_device(
    file: DeviceFile, storage: Storage, observers: Observers, platform: Platform | None = None
) -> AsyncIterator[DeviceService]:
    """Serve for the length of the block, which starts once the first values are in force."""
    origin, platform = to_origin(file), platform or Platform.real(file)
    credentials = Credentials(bytes.fromhex(file.deployment), file.keys.secret)
    endpoint, algorithm = (
        Endpoint(credentials, platform.network),
        file.algorithm.to_run(file.source),
    )
    environment = Environment(endpoint, algorithm, file.patience, platform.compute, serving=True)
    address = Address(file.address, file.port)
    async with endpoint.listening(address, file.patience), trio.open_nursery() as tasks:
        service = DeviceService(origin, storage, observers, platform, environment, tasks)
        async with service._running():
            yield service
        tasks.cancel_scope.cancel()
