"""A device that stays up and takes patches. Nothing here needs the instance, or scipy."""

import time
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Container,
    Iterable,
    Mapping,
)
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from random import Random
from typing import Any

import trio

from fairmesh.devices import warnings
from fairmesh.devices.agent import explaining_failure
from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.origin import to_origin
from fairmesh.devices.patches import (
    KINDS,
    apply_patch,
    apply_retirement,
    describe_row,
    device_names,
    named_rows,
)
from fairmesh.devices.state_folder import Storage
from fairmesh.errors import InputError, NotStored, RunError, printable, quote, quote_some
from fairmesh.serving.changes import Accepted, require_revision
from fairmesh_protocol.handshake import Credentials
from fairmesh_protocol.program import Work
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.replica import NotSaved, Replica
from fairmesh_protocol.replication.row_state import RowState
from fairmesh_protocol.service.rows import Key
from fairmesh_runtime.agent.callbacks import Offload, OnValue, on_own_thread
from fairmesh_runtime.agent.claim import Contested
from fairmesh_runtime.agent.computing import Computer
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.agent.serving_device import Condition, Hooks, ServingDevice, Situation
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
    disk_error: str | None  # Why it can save no patch.
    origin: Origin = field(repr=False)
    row_states: Mapping[Key, RowState] = field(repr=False)
    unreachable_ids: frozenset[int] = field(repr=False)
    cut_off: Collection[Key] = field(repr=False)  # The rows that it shares with those.
    moved: Collection[str] = field(repr=False)  # The agents that differ from the state before,
    edited: Collection[Key] = field(repr=False)  # and the rows that may.

    @property
    def status(self) -> str:
        return "degraded" if self.unreachable or self.stuck or self.disk_error else "ok"

    def rows(self) -> dict[str, dict[str, Any]]:
        """The resources and parties that its agents are in, in the shape of an instance."""
        sections: dict[str, dict[str, Any]] = {kind.rows: {} for kind in KINDS.values()}
        for (kind, name), row in sorted(self.row_states.items()):
            if row.has_member_on(self.origin.contact.id):
                sections[KINDS[kind].rows][name] = describe_row(self.origin, row)
        return sections

    def to_dict(self, rows: bool = False) -> dict[str, Any]:
        keys = ("device", "revision", "patches", "settled", "status", "unreachable", "stuck")
        facts = {key: getattr(self, key) for key in (*keys, "disk_error")}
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
        storage: Storage,
        observers: Observers,
        platform: Platform,
        environment: Environment,
        tasks: trio.Nursery,
    ) -> None:
        self._storage, self._observers = storage, observers
        self._replica = Replica(
            storage.origin, storage.snapshot, storage.save, platform.clock, platform.random
        )
        hooks = Hooks(self._note, self._note_namesakes, observers.on_value, platform.offload)
        self._device = ServingDevice(self._replica, storage, environment, hooks, tasks)
        self._in_order, self._serving = trio.StrictFIFOLock(), False
        self._warned_of = Condition(False, frozenset(), frozenset(), None)
        self._warned_of_loss = self._replica.reborn

    @property
    def messages(self) -> int:
        """How many its agents have sent since the start."""
        return self._device.messages

    @property
    def accepted(self) -> int:
        """The latest revision. The values may not fit it yet."""
        return self._replica.revision

    async def update(self, patch: object, expected: Container[int] | None = None) -> Accepted:
        """Returns once the new revision is on the disk, or raises InputError with no change."""
        replica = self._replica
        async with self._in_order:
            self._require_serving()
            named = [key for key, agents in named_rows(patch).items() if agents]
            entered, silent = await self._claim(named)
            require_revision(self.accepted, expected)
            # A member that has answered hears of all who are in its row.
            unsure = [key for key in entered if silent and replica.row(key).devices <= silent]
            rows, doubts = apply_patch(replica, patch, silent)
            revision = self._accept(rows)
            if unsure := [key for key in unsure if replica.is_ours(replica.row(key))]:
                self._device.gossip.ask(silent, unsure)
                doubts.append(warnings.entered_unsure(replica, unsure, silent))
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
            await self._start()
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
            self._device.wake()
            raise NotStored(str(error)) from None
        return self.accepted

    async def _start(self) -> None:
        replica, storage, gossip = self._replica, self._storage, self._device.gossip
        # Our agents may have been retired while we were down.
        asked, silent = await gossip.catch_up(storage.is_new)
        even_shares = storage.first_start and gossip.witness is None
        if storage.first_start and not even_shares:  # Any device may have joined our rows.
            asked, silent = await gossip.catch_up(True)
        if storage.lost_limiters:
            self._observers.warn(warnings.lost_limiters(replica, storage, silent))
        elif storage.first_start and (silent or not asked):
            self._observers.warn(warnings.started_empty(replica, storage, silent))
        await self._device.start(even_shares)

    async def _claim(self, keys: Collection[Key]) -> tuple[list[Key], set[int]]:
        """Returns those that are not ours, and the devices that may be in them unseen."""
        replica, claimed, silent = self._replica, set[Key](), set[int]()
        while True:  # We may leave a row while we wait.
            entered = [key for key in keys if not replica.is_ours(replica.row(key))]
            if claimed.issuperset(entered):
                return entered, silent
            claimed.update(entered)
            try:
                silent = await self._device.gossip.claim(claimed)
            except Contested:
                raise InputError(
                    "other devices keep entering the same rows. Send the patch again."
                ) from None

    def _note_namesakes(self, names: list[str]) -> None:
        self._observers.warn(
            f"two devices each had an agent called {quote_some(names)}, so the newer one was "
            "removed. Add it again under another name."
        )

    async def _note(self, now: Situation) -> None:
        self._warn_of(condition := now.condition)
        shared = self._replica.shared
        self.state = DeviceState(
            device=self._replica.origin.contact.device,
            revision=now.given.revision,
            patches=now.given.patches,
            x=now.values,
            settled=condition.settled,
            unreachable=device_names(self._replica, condition.unreachable),
            stuck=sorted(condition.stuck),
            disk_error=condition.disk_error,
            origin=self._replica.origin,
            row_states=now.given.rows,
            unreachable_ids=condition.unreachable,
            cut_off={key for device in condition.unreachable for key in shared.get(device, ())},
            moved=now.moved,
            edited=now.edited,
        )
        if self._observers.on_state:
            await self._observers.on_state(self.state)

    def _warn_of(self, now: Condition) -> None:
        replica, gossip, warn = self._replica, self._device.gossip, self._observers.warn
        before, self._warned_of = self._warned_of, now
        if gossip.witness is not None and not self._warned_of_loss:
            self._warned_of_loss = True
            warn(warnings.lost_state(replica, self._storage, gossip.witness))
            with suppress(NotSaved):  # The next start then warns again.
                replica.note_reborn()
        for device in sorted(now.unreachable - before.unreachable):
            if device in replica.contacts:
                name, address = replica.contacts[device].device, str(gossip.address(device))
                cause = printable(gossip.obstacle(device)) or "no answer"
                warn(f"going on without {quote(name)} at {quote(address)}: {cause}.")
        for agent in sorted(now.stuck - before.stuck):
            warn(f"the callback of agent {quote(agent)} has not returned. It keeps its shares.")
        if now.disk_error and not before.disk_error:
            warn(f"{now.disk_error} Until then this device takes no patch, but it obeys cuts.")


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
    platform = platform or Platform.real(file)
    credentials = Credentials(bytes.fromhex(file.deployment), file.keys.secret)
    endpoint, algorithm = (
        Endpoint(credentials, platform.network),
        file.algorithm.to_run(file.source),
    )
    environment = Environment(endpoint, algorithm, file.patience, platform.compute, serving=True)
    address = Address(file.address, file.port)
    async with endpoint.listening(address, file.patience), trio.open_nursery() as tasks:
        service = DeviceService(storage, observers, platform, environment, tasks)
        async with service._running():
            yield service
        tasks.cancel_scope.cancel()
