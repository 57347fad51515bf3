"""A service's launcher and workers on the simulator's network and clock."""

from collections.abc import Callable
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import trio

from fairmesh.chaos.history import Call
from fairmesh.chaos.limiters import Limiters
from fairmesh.chaos.schedules import Schedule
from fairmesh.chaos.services.launcher import Launcher, OnResult
from fairmesh.chaos.simulated_workers import SimulatedPool
from fairmesh.chaos.stakes import Stakes
from fairmesh.chaos.trials import plan
from fairmesh.serving.patches import Revision
from fairmesh.serving.publisher import Publisher
from fairmesh.serving.resume import resume
from fairmesh.serving.store import Store
from fairmesh.serving.supervisor import ServiceSettings, ServiceSupervisor
from fairmesh.threads import first_of
from fairmesh_runtime.faults.simulator import Simulation

IN_LAUNCHER = -1  # In place of a worker's number.


class SimulatedLauncher(Launcher):
    def __init__(
        self,
        schedule: Schedule,
        simulation: Simulation,
        limiters: Limiters,
        on_result: OnResult,
        folder: Path | None,  # For its state.
        tasks: trio.Nursery,
    ) -> None:
        self._deployment, self._simulation = plan(schedule, serving=True), simulation
        self._on_result, self._folder, self._tasks = on_result, folder, tasks
        self._pool = SimulatedPool(self._deployment, simulation)
        callback_in = partial(limiters.simulated, simulation.random, None)
        self._own_callback = None
        if simulation.random.random() < 0.4:
            self._own_callback = callback_in(IN_LAUNCHER)
        else:
            self._pool.callback_in = callback_in

    async def start(self, fresh: bool = False) -> None:
        self._life, self._ended = trio.CancelScope(), trio.Event()
        await self._tasks.start(self._live, fresh)

    async def kill(self) -> None:
        self._life.cancel()
        await self._ended.wait()

    async def kill_caller(self, call: Call) -> bool:
        if call.process != IN_LAUNCHER:
            self._pool.kill(call.process)
        return call.process != IN_LAUNCHER

    async def stall(self, seconds: float) -> None:
        await self._pool.stall(seconds)

    async def send(self, revision: Revision) -> None:
        if self._store:
            self._store.accept(revision)
        self._supervisor.offer(revision)

    def set_disk_full(self, full: bool) -> None:
        self._pool.disk_is_full = full

    def stakes(self) -> Stakes:
        return [loop.holdings.stakes for loop in self._pool.loops()]

    def fitted(self) -> tuple[int, list[str]]:
        supervisor, agents = self._supervisor, self._supervisor.inputs.agents
        lost = [agent for block in supervisor.down for agent in agents.get(block, ())]
        return supervisor.feed.fitted, [*lost, *supervisor.standing.stuck]

    async def _live(self, fresh: bool, task_status: trio.TaskStatus[None]) -> None:
        deployment, folder = self._deployment, self._folder
        opened = closing(Store(folder, durable=False)) if folder else nullcontext()
        with opened as store, self._life:
            state = str(folder) if folder else None
            inputs = resume(deployment, state, store, True, fresh)
            settings = ServiceSettings(self._compute, self._own_callback, state=state, store=store)
            supervisor = ServiceSupervisor(deployment, self._pool, inputs, settings)
            publisher = Publisher(
                supervisor, self._compute, False, lambda result, _: self._on_result(result)
            )
            self._supervisor, self._store = supervisor, store
            task_status.started()
            await first_of(supervisor.run, publisher.run)
        self._ended.set()

    async def _compute(self, function: Callable[[], Any]) -> Any:
        await self._simulation.lag()
        return function()
