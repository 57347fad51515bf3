"""Playing one schedule against a real service, with patches and the launcher's death."""

import signal
import time
from collections import deque
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from fairmesh.chaos.schedules import Schedule
from fairmesh.chaos.served_command import ServedCommand
from fairmesh.chaos.trials import Trial, explain
from fairmesh.chaos.updates import draw_events, heals, stranded
from fairmesh.checking.checker import TOLERANCE, find_breach
from fairmesh.errors import RunError
from fairmesh.planning.fault_plans import to_toml
from fairmesh.problem.table import in_order
from fairmesh.result import Result
from fairmesh.serving.patches import Revision
from fairmesh_protocol.algorithms import Averaging, Balance
from fairmesh_protocol.algorithms.per_agent import PerAgent
from fairmesh_runtime.agent.service_journal import journal_paths, read_journal

WAIT_PATIENCES = 60


def play_real_updates(schedule: Schedule) -> Trial:
    problem, struck = None, set[str]()
    with TemporaryDirectory() as folder:
        command = ServedCommand(Path(folder), schedule.instance, WAIT_PATIENCES * schedule.patience)
        try:
            _play(schedule, command, struck)
        except* Exception as errors:
            problem = explain(errors)
    degraded = not command.results or command.results[-1].status != "ok"
    return Trial(problem, degraded, command.audit.values_checked, struck)


def _play(schedule: Schedule, command: ServedCommand, struck: set[str]) -> None:
    events, history = deque(draw_events(schedule)), [Revision.first(schedule.instance)]
    flags, killed = _flags(schedule, command.folder), True
    while killed:
        command.start(flags)
        try:
            killed = False
            _resend_unread(command, history)
            while events and not killed:
                pause, revision = events.popleft()
                time.sleep(pause)
                if killed := revision is None:
                    struck.add("launcher's death")
                elif revision:
                    history.append(revision)
                    command.send(revision)
            if not killed:
                _wait_until_healed(schedule, command, history[-1])
        finally:
            with_workers = killed and Random(f"kill {schedule.seed}").random() < 0.5
            command.end(signal.SIGKILL if killed else signal.SIGTERM, with_workers)
            struck.update(f.kind for r in command.results[-1:] for f in r.faults if f.took_effect)


def _resend_unread(command: ServedCommand, history: list[Revision]) -> None:
    resumed = command.wait_for(lambda result: True)
    instance = history[resumed.revision or 0].instance
    if resumed.x.keys() != {*instance.agents} or find_breach(
        instance, in_order(resumed.x, instance.agents)
    ):
        raise RunError(f"a patch of the first {resumed.revision} was lost")
    for revision in history[(resumed.revision or 0) + 1 :]:
        command.send(revision)


def _wait_until_healed(schedule: Schedule, command: ServedCommand, latest: Revision) -> None:
    def settled(result: Result) -> bool:
        return bool(result.settled) and result.revision == latest.number

    def whole(result: Result) -> bool:
        paths = journal_paths(command.folder / "state").values()
        entries = filter(None, (read_journal(path.read_bytes()) for path in paths))
        held = (entry.saved.stakes for entry in entries)
        return settled(result) and result.status == "ok" and stranded(held) <= TOLERANCE

    command.wait_for(settled, "it had not settled")
    if heals(schedule):
        command.wait_for(whole, "it was still degraded, or capacity was stranded")


def _flags(schedule: Schedule, folder: Path) -> list[str]:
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
    if schedule.faults:
        options["faults"] = path = folder / "faults.toml"
        path.write_text(to_toml(list(schedule.faults.values())))
    return [
        f"--{k}" if value is True else f"--{k}={value}" for k, value in options.items() if value
    ]
