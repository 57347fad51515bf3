"""A real `fairmesh serve`, with its workers."""

import signal
from collections.abc import Sequence
from http.client import HTTPConnection
from random import Random

import trio

from fairmesh.chaos.history import Call
from fairmesh.chaos.processes import END_SECONDS, Command, Processes, kill, set_disk_full
from fairmesh.chaos.schedules import Schedule
from fairmesh.chaos.services.launcher import Launcher, OnResult
from fairmesh.chaos.stakes import Stakes
from fairmesh.planning.fault_plans import to_toml
from fairmesh.result import Result
from fairmesh.serving.patches import Revision
from fairmesh_protocol.algorithms import Averaging, Balance
from fairmesh_protocol.algorithms.per_agent import PerAgent
from fairmesh_runtime.agent.service_journal import journal_paths, read_journal
from fairmesh_runtime.transport.network import LOOPBACK


class RealLauncher(Launcher):
    command: Command

    def __init__(
        self,
        schedule: Schedule,
        processes: Processes,
        on_result: OnResult,
        keeps_state: bool,
        port: int | None = None,  # For HTTP.
    ) -> None:
        self._processes, self._on_result, self._port = processes, on_result, port
        self._rng, folder = Random(f"kill {schedule.seed}"), processes.folder
        self._state = folder / "state"
        schedule.instance.save(instance := folder / "instance.json")
        options = _options(schedule) | {"state": keeps_state and self._state}
        options["http"] = port and f"{LOOPBACK.host}:{port}"
        if schedule.faults:
            options["faults"] = plan = folder / "faults.toml"
            plan.write_text(to_toml(list(schedule.faults.values())))
        flags = (f"--{k}" if v is True else f"--{k}={v}" for k, v in options.items() if v)
        self.words: Sequence[str] = ["serve", str(instance), *flags]

    async def start(self, fresh: bool = False) -> None:
        self.command = await self._processes.start(
            [*self.words, *["--fresh"] * fresh],
            lambda line: self._on_result(Result.from_dict(line)),
        )

    async def kill(self) -> None:
        await self.command.end(signal.SIGKILL, with_descendants=self._rng.random() < 0.5)

    async def kill_caller(self, call: Call) -> bool:
        kill({call.process}.intersection(self.command.descendants()))
        return True

    async def stall(self, seconds: float) -> None:
        await self.command.pause(seconds)

    async def send(self, revision: Revision) -> None:
        await self.command.send(revision.patch)

    def set_disk_full(self, full: bool) -> None:
        set_disk_full(self.command.descendants(), full)

    def stakes(self) -> Stakes:
        paths = journal_paths(self._state).values() if self._state.exists() else ()
        entries = filter(None, (read_journal(path.read_bytes()) for path in paths))
        return [entry.saved.stakes for entry in entries]

    async def claims_health(self) -> bool:
        def ask() -> bool:
            connection = HTTPConnection(LOOPBACK.host, self._port, timeout=END_SECONDS)
            try:
                connection.request("GET", "/healthz")
                return connection.getresponse().status == 200
            except OSError:
                return False
            finally:
                connection.close()

        return self._port is not None and await trio.to_thread.run_sync(ask)


def _options(schedule: Schedule) -> dict[str, object]:
    algorithm = schedule.algorithm
    options: dict[str, object] = {
        "algorithm": algorithm.label,
        "oblivious": algorithm.oblivious,
        "mode": schedule.mode,
        "workers": schedule.workers,
        "patience": schedule.patience,
    }
    if isinstance(algorithm, Averaging):
        options |= {"radius": algorithm.radius, "fill": algorithm.fill}
    elif isinstance(algorithm, Balance):
        options |= {"rounds": algorithm.rounds, "gap": algorithm.gap}
    elif isinstance(algorithm, PerAgent):
        options["rounds"] = algorithm.rounds
    return options
