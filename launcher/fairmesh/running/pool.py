"""The launcher's worker processes, wherever they are: their control links, and their deaths."""

import signal
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial

import trio
from msgspec.structs import replace

from fairmesh.errors import RunError, printable, quote
from fairmesh.planning.deployment import Deployment
from fairmesh.running.sites import Sites, Targets
from fairmesh_protocol.errors import first_error
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.wire import large_frame
from fairmesh_runtime.processes import control
from fairmesh_runtime.processes.control import CONTROL_BYTES_MAX, LAUNCHER
from fairmesh_runtime.processes.spawner import descriptor_limit, raise_descriptor_limit
from fairmesh_runtime.transport.connection import Gone
from fairmesh_runtime.transport.heartbeat import keep_alive
from fairmesh_runtime.transport.link import Link
from fairmesh_runtime.transport.network import Address

START_SECONDS = 20
EXIT_NEWS_SECONDS = 1  # A dead worker's link breaks just before its exit status is known.


class Pool:
    """Workers as a supervisor needs them. The defaults are enough for simulated ones."""

    # The supervisor fills these in.
    setup: control.Setup
    on_report: Callable[[int, control.States | control.Failed], None]
    on_exit: Callable[[int, str], None]  # With the cause.

    def __init__(self) -> None:
        self.addresses: dict[int, Address] = {}  # Of the workers that listen.
        self.crashed: set[int] = set()  # Workers that were killed or failed, and not just cut off.
        self.secured, self.advice_on_total_loss = False, ""

    def running(
        self, first: Mapping[int, int], journaled: Collection[int]
    ) -> AbstractAsyncContextManager[None]:
        """`first` has the site of each worker that is about to be started."""
        raise NotImplementedError

    def start(self, worker: int, site: int) -> None:
        """Unless it is running. Orders can be sent at once, and a failure comes as an exit."""
        raise NotImplementedError

    async def send(self, worker: int, order: control.Order) -> None:
        raise NotImplementedError

    def dismiss(self, worker: int) -> None:
        pass

    def wake_later(self, worker: int, seconds: float) -> None:
        """For a worker that a fault has stopped."""

    async def require_reachable(self, pairs: Iterable[tuple[int, int]]) -> None:
        """Raise unless the first worker of each pair can call the second."""

    async def regain(self, site: int) -> bool:
        """Whether the site can start workers, after logging in again if it was lost."""
        return True

    def blame(self, worker: int, text: str) -> RunError:
        return RunError(text)


@dataclass
class _Process:
    site: int
    link: Link
    exited: trio.Event = field(default_factory=trio.Event)
    cause: str = ""  # Of its exit.

    def end(self, cause: str) -> None:
        self.cause = self.cause or cause
        self.exited.set()


class ProcessPool(Pool):
    def __init__(self, deployment: Deployment) -> None:
        super().__init__()
        assert isinstance(deployment.algorithm, control.AnyAlgorithm)
        self._algorithm = deployment.algorithm
        self.sites = Sites(deployment.layout.hosts, deployment.cluster, deployment.patience)
        self.secured, self.advice_on_total_loss = (
            self.sites.secured,
            self.sites.advice_on_total_loss,
        )
        self._processes: dict[int, _Process] = {}
        self._watched: set[Link] = set()
        self._forked: set[int] = set()  # Workers that the spawners start without being asked.
        self._lost: set[int] = set()  # Sites.
        self._logins: dict[int, trio.Lock] = defaultdict(trio.Lock)
        self._busy_opening, self._last_start = self.sites.endpoint.busy_opening(), 0.0
        self._established = False  # From then on, a worker that cannot listen is only a loss.

    @asynccontextmanager
    async def running(
        self, first: Mapping[int, int], journaled: Collection[int]
    ) -> AsyncIterator[None]:
        """Errors come out as one RunError."""
        raise_descriptor_limit(descriptor_limit())
        by_site: dict[int, list[int]] = {site: [] for site in range(len(self.sites.hosts))}
        for worker, site in first.items():
            by_site[site].append(worker)
            self._expect(worker, site)
        self._forked, failure = set(first), None
        try:
            async with self.sites.opened(), trio.open_nursery() as self._background:
                patience = self.sites.patience
                self._background.start_soon(
                    keep_alive, self._watched, patience, self._may_be_starting
                )
                for site, workers in by_site.items():
                    with_journals = sorted({*journaled} & {*workers})
                    await self.sites.start_workers(site, self._algorithm, workers, with_journals)
                    self._background.start_soon(self._watch_exits, site)
                yield
                self._background.cancel_scope.cancel()
        except* (OSError, RunError) as errors:
            failure = first_error(errors)
        if failure:
            lead = "cannot run agents: " if isinstance(failure, OSError) else ""
            raise RunError(f"{lead}{str(failure).rstrip('.')}.") from failure.__cause__

    def start(self, worker: int, site: int) -> None:
        if worker not in self._processes:
            link = Link(control.Report, partial(self._hear, worker), CONTROL_BYTES_MAX)
            setup = replace(self.setup, local=not self.sites.remote)
            link.send(large_frame(setup, CONTROL_BYTES_MAX))
            self.crashed.discard(worker)
            self._processes[worker] = _Process(site, link)
            self._background.start_soon(self._watch_process, worker)

    async def send(self, worker: int, order: control.Order) -> None:
        if process := self._processes.get(worker):
            await process.link.send_in_turn(large_frame(order, CONTROL_BYTES_MAX))

    def dismiss(self, worker: int) -> None:
        if process := self._processes.get(worker):
            process.link.finish()

    def wake_later(self, worker: int, seconds: float) -> None:
        async def wake(process: _Process) -> None:
            self._watched.discard(process.link)  # Its silence is of our own making.
            await trio.sleep(seconds)
            await self.sites.spawners[process.site].command(control.Wake(worker))
            if not process.link.ended:
                self._watched.add(process.link)

        self._background.start_soon(wake, self._processes[worker])

    async def require_reachable(self, pairs: Iterable[tuple[int, int]]) -> None:
        targets: dict[int, Targets] = defaultdict(set)
        for one, other in pairs if self.sites.remote else ():
            if self.addresses.keys() >= {one, other}:
                here, there = self._processes[one].site, self._processes[other].site
                if here != there:
                    targets[here].add((there, self.addresses[other]))
        await self.sites.require_reachable(targets)
        self._established = True

    async def regain(self, site: int) -> bool:
        group = self.sites.started_with(site)
        async with self._logins[group[0]]:
            if self._lost.issuperset(group) and await self.sites.reopen(group):
                for each in group:
                    await self.sites.start_workers(each, self._algorithm, [], [])
                    self._lost.remove(each)
                    self._background.start_soon(self._watch_exits, each)
        return site not in self._lost

    def blame(self, worker: int, text: str) -> RunError:
        host = quote(self.sites.label(self._processes[worker].site))
        return RunError(f"host {host}: {text}" if self.sites.remote else text)

    def _hear(self, worker: int, report: control.Report) -> None:
        if isinstance(report, control.Listening):
            self.addresses.setdefault(worker, report.address)
        elif (
            isinstance(report, control.Failed)
            and self._established
            and worker not in self.addresses
        ):
            self.crashed.add(worker)
            self._processes[worker].end(str(self.blame(worker, printable(report.reason))))
        else:
            self.on_report(worker, report)

    async def _watch_process(self, worker: int) -> None:
        process, ends, endpoint = (
            self._processes[worker],
            Ends(worker, LAUNCHER),
            self.sites.endpoint,
        )
        self._watched.add(process.link)
        self._last_start = trio.current_time()
        if process.site in self._lost:
            process.end(self.sites.explain_loss(process.site))
            process.link.abort(Gone(process.cause))
        if worker in self._forked:
            self._forked.remove(worker)
        else:
            self._expect(worker, process.site)
            await self.sites.spawners[process.site].command(control.Respawn(worker))
        failure = await process.link.run(partial(endpoint.accept, ends))
        self._watched.discard(process.link)
        await endpoint.refuse_calls(ends)
        endpoint.sites.pop(worker, None)
        with trio.move_on_after(EXIT_NEWS_SECONDS if failure else 0):
            await process.exited.wait()
        del self._processes[worker]
        self.addresses.pop(worker, None)
        cause, host = (
            process.cause or str(failure or "it left"),
            quote(self.sites.label(process.site)),
        )
        self.on_exit(
            worker, f"{cause} on {host}" if self.sites.remote and host not in cause else cause
        )

    async def _watch_exits(self, site: int) -> None:
        while ended := await self.sites.spawners[site].next_exit():
            if (process := self._processes.get(ended.worker)) and process.site == site:
                process.end(_explain(ended.status))
                if ended.status:
                    self.crashed.add(ended.worker)
                if not process.link.met:  # It has no connection that could break.
                    process.link.abort(Gone(process.cause))
        cause = self.sites.explain_loss(site)
        self._lost.add(site)
        for process in self._processes.values():
            if process.site == site:
                process.end(cause)
                process.link.abort(Gone(cause))

    def _may_be_starting(self) -> bool:
        """A process takes longer to start than to answer, above all among hundreds."""
        return self._busy_opening() or trio.current_time() < self._last_start + START_SECONDS

    def _expect(self, worker: int, site: int) -> None:
        if self.secured:
            self.sites.endpoint.sites[worker] = site
        self.sites.endpoint.accept_calls(Ends(worker, LAUNCHER), lambda: None)


def _explain(status: int) -> str:
    if status < 0:
        return f"its process was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"its process exited with status {status}"
