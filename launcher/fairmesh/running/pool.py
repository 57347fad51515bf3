"""The launcher's worker processes, wherever they are: their control links, and their deaths."""

import signal
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial

import trio

from fairmesh.errors import RunError, quote
from fairmesh.running.sites import Sites
from fairmesh_protocol.errors import first_error
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.wire import frame
from fairmesh_runtime.processes import control
from fairmesh_runtime.processes.control import CONTROL_BYTES_MAX, LAUNCHER
from fairmesh_runtime.processes.spawner import descriptor_limit, raise_descriptor_limit
from fairmesh_runtime.transport.connection import Gone
from fairmesh_runtime.transport.link import Link, watch

START_SECONDS = 20
EXIT_NEWS_SECONDS = 1  # A dead worker's link breaks just before its exit status is known.


@dataclass
class _Life:
    site: int
    link: Link
    exited: trio.Event = field(default_factory=trio.Event)
    cause: str = ""  # Of its exit.

    def end(self, cause: str) -> None:
        self.cause = self.cause or cause
        self.exited.set()


class WorkerPool:
    _background: trio.Nursery  # While it is running.

    def __init__(self, sites: Sites, algorithm: Algorithm) -> None:
        assert isinstance(algorithm, control.AnyAlgorithm)
        self.sites, self._algorithm = sites, algorithm
        self._lives: dict[int, _Life] = {}
        self._watched: set[Link] = set()
        self._forked: set[int] = set()  # Workers whose first life has begun unasked.
        self._lost: set[int] = set()  # Sites.
        self._busy_opening, self._last_start = sites.endpoint.busy_opening(), 0.0

    @asynccontextmanager
    async def running(
        self, first: Mapping[int, int], journaled: Collection[int] = ()
    ) -> AsyncIterator[None]:
        """`first` has the site of each worker to begin with. Errors come out as one RunError."""
        raise_descriptor_limit(descriptor_limit())
        crews: dict[int, list[int]] = {site: [] for site in range(len(self.sites.hosts))}
        for worker, site in first.items():
            crews[site].append(worker)
            self._expect(worker, site)
        self._forked = set(first)
        sites, failure = self.sites, None
        try:
            async with sites.opened(), trio.open_nursery() as self._background:
                self._background.start_soon(
                    watch, self._watched, sites.patience, self._may_be_starting
                )
                for site, crew in crews.items():
                    self._background.start_soon(self._keep_site, site, crew, journaled)
                yield
                self._background.cancel_scope.cancel()
        except* (OSError, RunError) as errors:
            failure = first_error(errors)
        if failure:
            lead = "cannot run agents: " if isinstance(failure, OSError) else ""
            raise RunError(f"{lead}{str(failure).rstrip('.')}.") from failure.__cause__

    async def employ(
        self, worker: int, site: int, order: control.Order, hear: Callable[[control.Report], None]
    ) -> str | None:
        """See one life of a worker through. Returns why it ended, unless it was dismissed."""
        ends, endpoint = Ends(worker, LAUNCHER), self.sites.endpoint
        if site in self._lost:
            return self.sites.explain_loss(site)
        life = self._lives[worker] = _Life(site, Link(control.Report, hear, CONTROL_BYTES_MAX))
        life.link.send(frame(order, CONTROL_BYTES_MAX))
        self._watched.add(life.link)
        self._last_start = trio.current_time()
        if worker in self._forked:
            self._forked.remove(worker)
        else:
            self._expect(worker, site)
            await self.sites.spawners[site].command(control.Respawn(worker))
        failure = await life.link.run(partial(endpoint.accept, ends))
        self._watched.discard(life.link)
        await endpoint.close_line(ends)
        endpoint.sites.pop(worker, None)
        with trio.move_on_after(EXIT_NEWS_SECONDS if failure else 0):
            await life.exited.wait()
        del self._lives[worker]
        if failure is None:
            return None
        cause, host = life.cause or str(failure), quote(self.sites.label(site))
        return f"{cause} on {host}" if self.sites.remote and host not in cause else cause

    async def send(self, worker: int, order: control.Order) -> None:
        if life := self._lives.get(worker):
            await life.link.send_in_turn(frame(order, CONTROL_BYTES_MAX))

    def dismiss(self, worker: int) -> None:
        if life := self._lives.get(worker):
            life.link.finish()

    def wake_later(self, worker: int, seconds: float) -> None:
        """For a worker that a fault has stopped. Its silence meanwhile is of our own making."""

        async def wake(life: _Life) -> None:
            self._watched.discard(life.link)
            await trio.sleep(seconds)
            await self.sites.spawners[life.site].command(control.Wake(worker))
            if not life.link.ended:
                self._watched.add(life.link)

        if life := self._lives.get(worker):
            self._background.start_soon(wake, life)

    async def regain(self, site: int) -> bool:
        """Whether the site has a spawner, after logging in again if it was lost."""
        if site in self._lost and await self.sites.reopen(site):
            await self.sites.start_workers(site, self._algorithm, [], [])
            self._lost.remove(site)
            self._background.start_soon(self._watch_exits, site)
        return site not in self._lost

    def blame(self, site: int, text: str) -> RunError:
        return RunError(f"host {quote(self.sites.label(site))}: " * self.sites.remote + text)

    def _may_be_starting(self) -> bool:
        """A process takes longer to start than to answer, above all among hundreds."""
        return self._busy_opening() or trio.current_time() < self._last_start + START_SECONDS

    def _expect(self, worker: int, site: int) -> None:
        if self.sites.secured:
            self.sites.endpoint.sites[worker] = site
        self.sites.endpoint.open_line(Ends(worker, LAUNCHER), lambda: None)

    async def _keep_site(self, site: int, crew: list[int], journaled: Collection[int]) -> None:
        await self.sites.start_workers(site, self._algorithm, crew, sorted({*journaled} & {*crew}))
        await self._watch_exits(site)

    async def _watch_exits(self, site: int) -> None:
        while ended := await self.sites.spawners[site].next_exit():
            if (life := self._lives.get(ended.worker)) and life.site == site:
                life.end(_explain(ended.status))
                if not life.link.met:  # It has no connection that could break.
                    life.link.abort(Gone(life.cause))
        cause = self.sites.explain_loss(site)
        self._lost.add(site)
        for life in self._lives.values():
            if life.site == site:
                life.end(cause)
                life.link.abort(Gone(cause))


def _explain(status: int) -> str:
    if status < 0:
        return f"its process was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"its process exited with status {status}"
