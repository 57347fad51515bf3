"""The launcher's view of the callbacks, its own or the workers': who is stuck, and who has left."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain

import trio

from fairmesh.errors import quote, quote_some, service_log
from fairmesh.running.supervisor import RESTART_PATIENCES, Supervisor
from fairmesh.serving.registry import Registry
from fairmesh_runtime.agent.callbacks import CallbackReport, CallbackRunner, Offload, OnValue
from fairmesh_runtime.processes.control import LAUNCHER, Retire, Stuck
from fairmesh_runtime.transport.backoff import Backoff

RETIRE_TRIES = 3  # A leaver whose call has ended so many workers is stuck, and gets one to itself.


class CallbackMonitor:
    def __init__(
        self, supervisor: Supervisor, registry: Registry, own: OnValue | None, offload: Offload
    ) -> None:
        self._supervisor, self._registry, self._pool = supervisor, registry, supervisor.pool
        self._runner = None if own is None else CallbackRunner(own, self._note_own, offload)
        self.returned: set[str] = set()  # No longer stuck, so that what they held up can now move.
        self.relieved: set[int] = set()  # Workers that may have made their last call.
        self._stuck: dict[tuple[str, int], float] = {}  # Since when, by agent and worker.
        self._told: dict[int, tuple[str, ...]] = {}  # By worker: who it thinks is stuck.
        self._retiring: dict[str, int] = {}  # The worker that was told of each leaver.
        self._retired: set[str] = set()
        self._failures: Counter[str] = Counter()  # By leaver: the workers that crashed.
        self._postponed: dict[int, set[str]] = {}  # By site: leavers that wait for another try.
        self._backoffs: dict[int, Backoff] = {}  # By site.
        # Leavers whose host does not answer. Their shares go, and they get 0 if it comes back.
        self.unreachable: set[str] = set()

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

    def owes_zero(self, agent: str) -> bool:
        """Whether it has left, and its share must wait for its callback to return from 0."""
        return agent in self._registry.leavers and agent not in self.unreachable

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
        for agent in [agent for agent, where in self._retiring.items() if where == worker]:
            del self._retiring[agent]
            self._postpone(agent, self._registry.sites[worker], worker in self._pool.crashed)
        self.relieved.add(worker)
        self.note(worker, CallbackReport([], []))

    def retire(self, agents: Iterable[str]) -> None:
        """See that these leavers are given 0. Each stays in the registry until it has been."""
        registry = self._registry
        for agent in self._retired & registry.leavers.keys():
            registry.put("leavers", agent, None)
        self._retired.clear()
        for agent in {*self._retiring, *self._failures, *self.unreachable}:
            if agent not in registry.leavers:  # It is done, or its name has come back.
                self._drop(agent)
        waiting = set(self._retiring).union(*self._postponed.values())
        due = sorted(registry.leavers.keys() & self.unreachable.union(agents) - waiting)
        if self._runner and due:
            self._retiring |= dict.fromkeys(due, LAUNCHER)
            self._supervisor.tasks.start_soon(self._runner.retire, due)
        elif due:
            self._retire_on_hosts(due)

    def _retire_on_hosts(self, agents: list[str]) -> None:
        registry, by_worker = self._registry, defaultdict(list)
        if hostless := [v for v in agents if registry.leavers[v].host not in registry.hosts]:
            _warn_of_open(hostless)
            for agent in hostless:
                registry.put("leavers", agent, None)
        started: dict[tuple[int, bool], int] = {}
        for agent in filter(registry.leavers.__contains__, agents):
            leaver = registry.leavers[agent]
            site, apart = registry.hosts.index(leaver.host), self._failures[agent] >= RETIRE_TRIES
            worker = None if apart else self._running_worker(site, leaver.worker)
            if worker is None and (worker := started.get((site, apart))) is None:
                worker = started[site, apart] = registry.new_worker(site)
                self._pool.start(worker, site)
            by_worker[worker].append(agent)
            self._retiring[agent] = worker
        for worker, some in by_worker.items():
            self._supervisor.post(worker, Retire(some))

    def _running_worker(self, site: int, preferred: int) -> int | None:
        sites, listening = self._registry.sites, self._pool.addresses
        workers = chain([preferred], sites)
        return next((w for w in workers if w in listening and sites.get(w) == site), None)

    def _postpone(self, agent: str, site: int, crashed: bool) -> None:
        self._failures[agent] += crashed
        if crashed and self._failures[agent] == RETIRE_TRIES:
            self._stuck[agent, LAUNCHER] = trio.current_time()
            service_log.warning(
                "each process that gives agent %s the value 0 dies. The agent keeps its shares "
                "until a call returns, and the others go on.",
                quote(agent),
            )
        if site not in self._postponed:
            self._supervisor.tasks.start_soon(self._wait_for_site, site)
        self._postponed.setdefault(site, set()).add(agent)

    async def _wait_for_site(self, site: int) -> None:
        backoff = Backoff(self._supervisor.deployment.patience, *RESTART_PATIENCES)
        backoff = self._backoffs.setdefault(site, backoff)
        await trio.sleep(backoff.next_pause())
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._give_up_on, site)
            while True:
                if await self._pool.regain(site):
                    break
                await trio.sleep(backoff.next_pause())
            nursery.cancel_scope.cancel()
        del self._postponed[site]
        self._supervisor.announce()

    async def _give_up_on(self, site: int) -> None:
        """To retire the agents of a dead host is how an operator frees their shares."""
        await trio.sleep(self._supervisor.deployment.patience)
        while True:
            if new := self._postponed[site] & self._registry.leavers.keys() - self.unreachable:
                _warn_of_open(sorted(new))
                self.unreachable |= new
                self._supervisor.announce()
            await self._supervisor.next_news()

    def _drop(self, agent: str) -> None:
        self._failures.pop(agent, None)
        self.unreachable.discard(agent)
        self.relieved.add(self._retiring.pop(agent, LAUNCHER))
        if not self._runner and self._stuck.pop((agent, LAUNCHER), None) is not None:
            self.returned.add(agent)
            self._supervisor.announce()

    def _note_own(self) -> None:
        assert self._runner is not None
        self.note(LAUNCHER, self._runner.report())


def _warn_of_open(agents: list[str]) -> None:
    service_log.warning(
        "their host cannot give the value 0 to %s. See that they have stopped.", quote_some(agents)
    )
