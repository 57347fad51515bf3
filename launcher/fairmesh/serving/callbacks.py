"""The launcher's view of the callbacks, its own or the workers': who is stuck, and who has left."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain

import trio

from fairmesh.errors import quote, quote_some, service_log
from fairmesh.running.supervisor import Supervisor
from fairmesh.serving.registry import Registry
from fairmesh_runtime.agent.callbacks import CallbackReport, CallbackRunner, Offload, OnValue
from fairmesh_runtime.processes.control import LAUNCHER, Retire, Stuck

RETIRE_TRIES = 3  # A worker may die while at it.


class CallbackMonitor:
    def __init__(
        self, supervisor: Supervisor, registry: Registry, own: OnValue | None, offload: Offload
    ) -> None:
        self._supervisor, self._registry = supervisor, registry
        self._runner = None if own is None else CallbackRunner(own, self._note_own, offload)
        self.returned: set[str] = set()  # No longer stuck, so that what they held up can now move.
        self.relieved: set[int] = set()  # Workers that may have made their last call.
        self._stuck: dict[tuple[str, int], float] = {}  # Since when, by agent and worker.
        self._told: dict[int, tuple[str, ...]] = {}  # By worker: who it thinks is stuck.
        self._retiring: dict[str, int] = {}  # The worker that was told of each leaver.
        self._retired: set[str] = set()
        self._tries: Counter[str] = Counter()

    @property
    def stuck(self) -> tuple[str, ...]:
        return tuple(sorted({agent for agent, _ in self._stuck}))

    @property
    def deadline(self) -> float:
        """When results stop waiting for the stuck, if they are waiting."""
        latest = max(self._stuck.values(), default=-math.inf)
        deadline = latest + self._supervisor.deployment.patience
        return deadline if deadline > trio.current_time() else math.inf

    @property
    def busy_workers(self) -> set[int]:
        return {*self._retiring.values(), *(worker for _, worker in self._stuck)}

    def news_for(self, worker: int) -> Stuck | None:
        if (stuck := self.stuck) == self._told.get(worker, ()):
            return None
        self._told[worker] = stuck
        return Stuck(list(stuck))

    async def run(self) -> None:
        if self._runner:
            await self._runner.run()

    async def apply(self, values: Mapping[str, float]) -> None:
        assert self._runner is not None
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
            self.returned.add(agent)
            self.relieved.add(worker)
            service_log.warning("the callback of agent %s is no longer stuck.", quote(agent))
        for agent in report.retired:
            if self._retiring.get(agent) == worker:
                del self._retiring[agent]
                self._retired.add(agent)
                self.relieved.add(worker)
        self._supervisor.announce()

    def forget(self, worker: int) -> None:
        """It has ended."""
        self._told.pop(worker, None)
        self._retiring = {v: where for v, where in self._retiring.items() if where != worker}
        self.relieved.add(worker)
        self.note(worker, CallbackReport([], []))

    def retire(self, agents: Iterable[str]) -> None:
        """See that these leavers are given 0. Each stays in the registry until it has been."""
        registry, due = self._registry, defaultdict(list)
        for agent in self._retired & registry.leavers.keys():
            registry.put("leavers", agent, None)
        self._retired.clear()
        for agent in self._tries.keys() - registry.leavers.keys():  # Or its name has come back.
            del self._tries[agent]
            self.relieved.add(self._retiring.pop(agent, LAUNCHER))
        for agent in sorted(registry.leavers.keys() & agents - self._retiring.keys()):
            self._tries[agent] += 1
            due[self._worker_for(agent)].append(agent)
        if failed := due.pop(None, None):
            service_log.warning(
                "their host cannot give the value 0 to %s. See that they have stopped.",
                quote_some(failed),
            )
            for agent in failed:
                registry.put("leavers", agent, None)
        for worker, some in due.items():
            assert worker is not None
            self._retiring |= dict.fromkeys(some, worker)
            if self._runner:
                self._supervisor.tasks.start_soon(self._runner.retire, some)
            else:
                self._supervisor.post(worker, Retire(some))

    def _worker_for(self, agent: str) -> int | None:
        """Its own if that is running, or else any on its host."""
        registry, pool, leaver = (
            self._registry,
            self._supervisor.pool,
            self._registry.leavers[agent],
        )
        if self._runner:
            return LAUNCHER
        if self._tries[agent] > RETIRE_TRIES or leaver.host not in registry.hosts:
            return None
        site = registry.hosts.index(leaver.host)
        for worker in chain([leaver.worker], registry.sites):
            if worker in pool.addresses and registry.sites.get(worker) == site:
                return worker
        pool.start(worker := registry.new_worker(site), site)
        return worker

    def _note_own(self) -> None:
        assert self._runner is not None
        self.note(LAUNCHER, self._runner.report())
