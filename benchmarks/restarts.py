"""Kill a real service again and again, and audit every value that its callback was given.

Usage: python benchmarks/restarts.py [KILLS [SEED]]
"""

import json
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from random import Random

import psutil

import fairmesh
from fairmesh.chaos.meter import unit_loads
from fairmesh.chaos.random_patches import draw_patch
from fairmesh.problem.table import in_order
from fairmesh.serving.patches import Revision

SETTLE_SECONDS = 120
# One append is atomic, so the log has the order in which things happened.
CALLBACK = """
import json, os, time

def apply(agent, value):
    time.sleep(0.002)
    with open(os.path.join({folder!r}, "log"), "a") as log:
        log.write(json.dumps([agent, value]) + "\\n")
"""


class Audit:
    """A patch takes a moment to apply. So an agent counts with its least coefficient, over the
    revisions that it is in from the last that a result showed to the last that was sent.
    """

    def __init__(self, instance):
        self.revisions, self.shown = [Revision.first(instance)], 0
        self.limits, self.values_checked = {}, 0

    def give(self, agent, value):
        self.limits[agent] = value
        self.values_checked += 1
        self.require_feasible()

    def show(self, revision):
        for old, new in pairwise(self.revisions[self.shown : revision + 1]):
            for agent in set(old.instance.agents) - set(new.instance.agents):
                assert not self.limits.get(agent), f"{agent} has left, and is still let through"
        self.shown = revision
        self.require_feasible()

    def require_feasible(self):
        window = [unit_loads(revision.instance) for revision in self.revisions[self.shown :]]
        for row in {row for rows in window[0].values() for row in rows}:
            load = sum(
                value * min(uses[agent].get(row, 0) for uses in window if agent in uses)
                for agent, value in self.limits.items()
                if value and agent in window[0]
            )
            assert load <= 1 + 1e-9, f"{row} was overloaded: {load:.4g}"


class Launcher:
    """One start of the command. Its results go into the log, among the callback's values."""

    def __init__(self, folder, flags):
        command = [sys.executable, "-m", "fairmesh", "serve", "instance.json", "--json", *flags]
        command += ["--state", "state", "--on-value", "callback.py:apply", "--rounds", "20"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self.process = psutil.Popen(command, cwd=folder, text=True, **pipes)
        self._folder, self.results = folder, []
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def _read(self):
        for line in self.process.stdout:
            if line.endswith("\n"):
                result = fairmesh.Result.from_dict(json.loads(line))
                _log(self._folder, {"shown": result.revision})
                self.results.append(result)

    def wait_for(self, wanted):
        deadline = time.monotonic() + SETTLE_SECONDS
        while not (self.results and wanted(self.results[-1])):
            assert self.process.poll() is None, self.process.stderr.read()
            assert time.monotonic() < deadline, "the service hung"
            time.sleep(0.002)
        return self.results[-1]

    def end(self, how):
        family = self.process.children(recursive=True)
        self.process.send_signal(signal.SIGTERM if how == "SIGTERM" else signal.SIGKILL)
        for process in family if how == "SIGKILL of all" else ():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._reader.join()
        with self.process:
            self.process.stderr.read()  # It closes when the last worker has ended.


def _log(folder, entry):
    with (folder / "log").open("a") as log:
        log.write(json.dumps(entry) + "\n")


def sweep(folder, kills, seed, between=lambda: None):
    """Returns the audit. Every tenth start changes the mode."""
    rng, instance = Random(seed), fairmesh.generate.isp(3)
    instance.save(folder / "instance.json")
    (folder / "callback.py").write_text(CALLBACK.format(folder=str(folder)))
    audit, audited, sent = Audit(instance), 0, []
    history = [audit.revisions[0]]
    for kill in range(kills + 1):
        mode = ("workers", "processes", "tasks")[(kill // 10 + seed) % 3]
        launcher = Launcher(folder, ["--mode", mode])
        try:
            if kill < kills and rng.random() < 0.2:
                time.sleep(rng.uniform(0.2, 1.5))  # In the midst of starting.
            else:
                _patch(launcher, folder, history, sent, rng, last=kill == kills)
        finally:
            launcher.end(rng.choice(["SIGTERM", "SIGKILL", "SIGKILL", "SIGKILL of all"]))
        entries = (folder / "log").read_text().splitlines() if (folder / "log").exists() else []
        for entry in map(json.loads, entries[audited:]):
            _audit(audit, entry, sent)
        audited = len(entries)
        between()
    assert {v: x for v, x in audit.limits.items() if x} == {
        v: x for v, x in launcher.results[-1].x.items() if x
    }
    return audit


def _patch(launcher, folder, history, sent, rng, last):
    resumed = launcher.wait_for(lambda result: True)
    del history[resumed.revision + 1 :]  # Those that it had yet to read.
    _log(folder, {"resumed": resumed.revision})
    assert fairmesh.check(history[-1].instance, resumed, exact=False).passed, "a patch was lost"
    for _ in range(0 if last else rng.randrange(5)):
        patch = draw_patch(rng, history[-1], 14, switches=True)
        while len(history[-1].patched(patch).instance.agents) < 6:
            patch = draw_patch(rng, history[-1], 14, switches=True)
        history.append(history[-1].patched(patch))
        sent.append(history[-1])
        _log(folder, {"sent": len(sent) - 1})
        print(json.dumps(patch), file=launcher.process.stdin, flush=True)
        time.sleep(rng.choice([0.003, 0.03, 0.3]) * rng.random())
    if last or rng.random() < 0.3:
        result = launcher.wait_for(lambda r: r.settled and r.revision == len(history) - 1)
        program = history[-1].instance.program
        loads = program.resources.times(in_order(result.x, program.agents))
        filled = not program.parties.names or loads.max() > 0.99
        assert result.status == "ok" and filled, "capacity is stranded"


def _audit(audit, entry, sent):
    match entry:
        case [agent, value]:
            audit.give(agent, value)
        case {"sent": index}:
            audit.revisions.append(sent[index])
        case {"resumed": revision}:
            del audit.revisions[revision + 1 :]
        case {"shown": revision}:
            assert revision >= audit.shown, f"revision {audit.shown} was lost"
            audit.show(revision)


if __name__ == "__main__":
    kills = int(sys.argv[1]) if sys.argv[1:] else 200
    seed = int(sys.argv[2]) if sys.argv[2:] else 0
    with tempfile.TemporaryDirectory() as scratch:
        found = sweep(Path(scratch), kills, seed)
    print(f"{kills} kills, {found.shown} patches, {found.values_checked:,} values: no fault")
