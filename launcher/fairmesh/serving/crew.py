"""The worker processes of a service, as its supervisor needs them."""

from collections import defaultdict
from collections.abc import Iterable

import trio

from fairmesh.errors import printable
from fairmesh.running.pool import WorkerPool
from fairmesh.running.sites import Doors
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.supervisor import ServiceSupervisor
from fairmesh_protocol.errors import Offence, Violation
from fairmesh_runtime.processes import control, orders
from fairmesh_runtime.transport.network import Address

REPORTS_MAX = 16  # A worker waits for each of its States to be noted.


class Processes:
    def __init__(
        self,
        pool: WorkerPool,
        roster: InputTracker,
        terms: orders.Terms,
        supervisor: ServiceSupervisor,
        nursery: trio.Nursery,
    ) -> None:
        self._pool, self._roster, self._terms = pool, roster, terms
        self._supervisor, self._nursery = supervisor, nursery
        self.addresses: dict[int, Address] = {}
        self.secured = pool.sites.secured
        self._logins: dict[int, trio.Lock] = defaultdict(trio.Lock)
        self._buried: dict[int, trio.Event] = {}
        self._established = False  # From then on, a worker that cannot start is only a loss.

    async def hire(self, worker: int, site: int) -> str | None:
        if earlier := self._buried.get(worker):
            await earlier.wait()
        cause: str | None = await self._nursery.start(self._employ, worker, site)
        return cause

    async def can_hire(self, site: int) -> bool:
        async with self._logins[site]:
            return await self._pool.regain(site)

    async def send(self, worker: int, order: orders.Order) -> None:
        await self._pool.send(worker, order)

    async def require_open(self, pairs: Iterable[tuple[int, int]]) -> None:
        sites, doors = self._roster.sites, defaultdict[int, Doors](set)
        for one, other in pairs:
            if sites[one] != sites[other] and other in self.addresses:
                doors[sites[one]].add((sites[other], self.addresses[other]))
        await self._pool.sites.require_open(doors)
        self._established = True

    def dismiss(self, worker: int) -> None:
        self._pool.dismiss(worker)

    def note_pause(self, worker: int, seconds: float) -> None:
        if self._terms.real_signals:
            self._pool.wake_later(worker, seconds)

    async def _employ(
        self, worker: int, site: int, task_status: trio.TaskStatus[str | None]
    ) -> None:
        """Counts as started once the worker listens, or has ended without doing so."""
        inlet, reports = trio.open_memory_channel[control.Report](REPORTS_MAX)
        buried = self._buried[worker] = trio.Event()
        obstacle = ""

        def hear(report: control.Report) -> None:
            try:
                inlet.send_nowait(report)
            except trio.WouldBlock:
                raise Violation(Offence.AHEAD, "reports that no one has asked for") from None

        async def take_in() -> None:
            nonlocal obstacle
            async for report in reports:
                match report:
                    case control.Listening(address) if worker not in self.addresses:
                        self.addresses[worker] = address
                        task_status.started(None)
                    case control.News(effects, _):
                        await self._supervisor.hear(worker, orders.States([], effects))
                    case orders.States():
                        await self._supervisor.hear(worker, report)
                        await self._supervisor.send(worker, orders.Noted())
                    case control.Failed(_, _, reason):
                        failure = self._pool.blame(site, printable(reason))
                        if worker in self.addresses or not self._established:
                            raise failure
                        obstacle = str(failure)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(take_in)
            with inlet:
                cause = await self._pool.employ(worker, site, self._terms, hear) or "it left"
        if self.addresses.pop(worker, None):
            self._supervisor.hear_of_end(worker, cause)
        else:
            task_status.started(obstacle or cause)
        del self._buried[worker]
        buried.set()
