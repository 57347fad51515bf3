"""The launcher's view of the callbacks, its own or the workers': who is stuck, and who has left."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

import trio

from fairmesh.errors import quote, quote_some, service_log
from fairmesh.running.pool import Pool
from fairmesh.serving.registry import Registry
from fairmesh_runtime.agent.callbacks import CallbackReport, CallbackRunner, Offload, OnValue
from fairmesh_runtime.processes.control import LAUNCHER, Holds, Retire

RETIRE_TRIES = 3  # A worker may die while at it.


class CallbackMonitor:
    def __init__(
        self,
        registry: Registry,
        patience: float,
        own: OnValue | None,
        offload: Offload,
        on_news: Callable[[], None],
    ) -> None:
        self._registry, self._patience, self._on_news = registry, patience, on_news
        self._runner = None if own is None else CallbackRunner(own, self._note_own, offload)
        self._stuck: dict[tuple[str, int], float] = {}  # Since when, by agent and worker.
        self._retiring: dict[str, int] = {}  # The worker that was told of each leaver.
        self._holds: dict[int, Holds] = {}  # What each worker was told last.
        self._held_by_stopped: set[str] = set()  # Resources.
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

    def hold_for_stopped(self, down: Collection[int]) -> bool:
        """Freeze the resources of stopped agents that may still be using them.

        Call it only when every block has acted on its input or is down. Returns whether any thawed.
        Then all blocks must play, since a stopped agent has no neighbour to wake.
        """
        registry, before, stuck = self._registry, self._held_by_stopped, set(self.stuck)
        self._held_by_stopped = {
            name
            for agent, resources in registry.stopped.items()
            if agent in stuck or registry.homes[agent] in down
            for name in resources
        }
        return not before <= self._held_by_stopped

    def new_holds(self, worker: int) -> Holds | None:
        """What the worker must be told, unless it knows."""
        ids, leavers = self._registry.resources.by_name, self._registry.leavers
        held = self._held_by_stopped.union(*(leaver.resources for leaver in leavers.values()))
        frozen = {ids[name] for name in held if name in ids}
        holds = Holds(list(self.stuck), sorted(frozen))
        if holds == self._holds.get(worker, Holds([], [])):
            return None
        self._holds[worker] = holds
        return holds

    async def run(self) -> None:
        if self._runner:
            await self._runner.run()

    async def apply(self, values: Mapping[str, float]) -> None:
        if self._runner and values:
            await self._runner.apply(values)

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
                self._registry.leavers.pop(agent, None)
        self._reported.set()
        self._on_news()

    def forget(self, worker: int) -> None:
        """It has ended."""
        self._holds.pop(worker, None)
        self._retiring = {
            agent: where for agent, where in self._retiring.items() if where != worker
        }
        self.note(worker, CallbackReport([], []))

    async def retire_leavers(self, pool: Pool) -> None:
        """Returns once the callback of each leaver has been given 0, or is stuck."""
        leavers = self._registry.leavers
        self._retiring = {v: worker for v, worker in self._retiring.items() if v in leavers}
        for _ in range(RETIRE_TRIES):
            due = defaultdict(list)
            for agent in sorted(leavers.keys() - self._retiring.keys()):
                due[leavers[agent].host, leavers[agent].worker].append(agent)
            for (host, old_worker), agents in due.items():
                if self._runner:
                    self._retiring |= dict.fromkeys(agents, LAUNCHER)
                    await self._runner.retire(agents)
                elif host in self._registry.hosts:
                    worker = self._worker_on(self._registry.hosts.index(host), old_worker, pool)
                    self._retiring |= dict.fromkeys(agents, worker)
                    await pool.send(worker, Retire(agents))
            while self._retiring.items() - self._stuck.keys():
                self._reported = trio.Event()
                await self._reported.wait()
        if failed := sorted(leavers.keys() - self._retiring.keys()):
            service_log.warning(
                "their host cannot give the value 0 to %s. See that they have stopped.",
                quote_some(failed),
            )
            self._registry.leavers = {agent: leavers[agent] for agent in self._retiring}

    def _worker_on(self, site: int, preferred: int, pool: Pool) -> int:
        sites = self._registry.sites
        for worker in (preferred, *sites):
            if worker in pool.addresses and sites.get(worker) == site:
                return worker
        pool.start(worker := self._registry.new_worker(site), site)
        return worker

    def _note_own(self) -> None:
        assert self._runner is not None
        self.note(LAUNCHER, self._runner.report())
