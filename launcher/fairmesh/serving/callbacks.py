"""The launcher's view of the callbacks, its own or the workers': who is stuck, and who has left."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

import trio

from fairmesh.errors import quote, quote_some, service_log
from fairmesh.serving.brief import Brief, Crew
from fairmesh.serving.inputs import InputTracker
from fairmesh_runtime.agent.callbacks import CallbackReport, CallbackRunner
from fairmesh_runtime.processes.control import LAUNCHER
from fairmesh_runtime.processes.orders import Holds, Retire

RETIRE_TRIES = 3  # A worker may die while at it.


class Callbacks:
    def __init__(self, roster: InputTracker, brief: Brief, on_news: Callable[[], None]) -> None:
        self._members, self._patience, self._on_news = roster.members, brief.patience, on_news
        own = brief.on_value
        self._applier = None if own is None else CallbackRunner(own, self._note_own, brief.aside)
        self._stuck: dict[tuple[str, int], float] = {}  # Since when, by agent and worker.
        self._retiring: dict[str, int] = {}  # The worker that was told of each leaver.
        self._holds: dict[int, Holds] = {}  # What each worker was told last.
        self._returned, self._reported = False, trio.Event()

    @property
    def stuck(self) -> tuple[str, ...]:
        return tuple(sorted({agent for agent, _ in self._stuck}))

    @property
    def deadline(self) -> float:
        """When results stop waiting for the stuck, if they are waiting."""
        deadline = max(self._stuck.values(), default=-math.inf) + self._patience
        return deadline if deadline > trio.current_time() else math.inf

    @property
    def awaited(self) -> bool:
        return self._returned or self.deadline < math.inf

    @property
    def busy_workers(self) -> set[int]:
        return {*self._retiring.values(), *(worker for _, worker in self._stuck)}

    def take_returned(self) -> bool:
        """Whether a stuck call has ended, so that what it held up can now move."""
        returned, self._returned = self._returned, False
        return returned

    def new_holds(self, worker: int) -> Holds | None:
        """What the worker must be told, unless it knows."""
        ids, leavers = self._members.resources.by_name, self._members.leavers
        frozen = {
            ids[name] for leaver in leavers.values() for name in leaver.resources if name in ids
        }
        holds = Holds(list(self.stuck), sorted(frozen))
        if holds == self._holds.get(worker, Holds([], [])):
            return None
        self._holds[worker] = holds
        return holds

    async def run(self) -> None:
        if self._applier:
            await self._applier.run()

    async def apply(self, values: Mapping[str, float]) -> None:
        if self._applier and values:
            await self._applier.apply(values)

    def note(self, worker: int, report: CallbackReport) -> None:
        before = {agent for agent, where in self._stuck if where == worker}
        for agent in sorted(set(report.stuck) - before):
            self._stuck[agent, worker] = trio.current_time()
            service_log.warning(
                "the callback of agent %s has not returned. The agent keeps its shares until it "
                "does, and the others go on.",
                quote(agent),
            )
        for agent in sorted(before.difference(report.stuck)):
            del self._stuck[agent, worker]
            self._returned = True
            service_log.warning("the callback of agent %s is no longer stuck.", quote(agent))
        for agent in report.retired:
            if self._retiring.get(agent) == worker:
                del self._retiring[agent]
                self._members.leavers.pop(agent, None)
        self._reported.set()
        self._on_news()

    def forget(self, worker: int) -> None:
        """It has ended."""
        self._holds.pop(worker, None)
        self._retiring = {
            agent: where for agent, where in self._retiring.items() if where != worker
        }
        self.note(worker, CallbackReport([], []))

    async def retire_leavers(self, crew: Crew) -> None:
        """Returns once the callback of each leaver has been given 0, or is stuck."""
        leavers = self._members.leavers
        self._retiring = {v: worker for v, worker in self._retiring.items() if v in leavers}
        for _ in range(RETIRE_TRIES):
            due = defaultdict(list)
            for agent in sorted(leavers.keys() - self._retiring.keys()):
                due[leavers[agent].host, leavers[agent].worker].append(agent)
            for (host, old_worker), agents in due.items():
                await self._retire(agents, host, old_worker, crew)
            while self._retiring.items() - self._stuck.keys():
                self._reported = trio.Event()
                await self._reported.wait()

    async def _retire(self, agents: list[str], host: str, worker: int, crew: Crew) -> None:
        if self._applier:
            self._retiring |= dict.fromkeys(agents, LAUNCHER)
            await self._applier.retire(agents)
        elif (found := await self._worker_on(host, worker, crew)) is not None:
            self._retiring |= dict.fromkeys(agents, found)
            await crew.send(found, Retire(agents))
        else:
            service_log.warning(
                "host %s cannot be reached to give the value 0 to %s. See that they have stopped.",
                quote(host),
                quote_some(agents),
            )
            for agent in agents:
                del self._members.leavers[agent]

    async def _worker_on(self, host: str, preferred: int, crew: Crew) -> int | None:
        if host not in self._members.hosts:
            return None
        site, sites = self._members.hosts.index(host), self._members.sites
        for worker in (preferred, *sites):
            if worker in crew.addresses and sites.get(worker) == site:
                return worker
        return None if await crew.hire(worker := self._members.new_worker(site), site) else worker

    def _note_own(self) -> None:
        assert self._applier is not None
        self.note(LAUNCHER, self._applier.report())
