"""Kill a real service again and again, and audit every value that its callback was given.

Usage: python benchmarks/restarts.py [KILLS [SEED]]
"""

import signal
import sys
import tempfile
import time
from pathlib import Path
from random import Random

import fairmesh
from fairmesh.chaos.random_patches import draw_patch
from fairmesh.chaos.served_command import ServedCommand
from fairmesh.problem.table import in_order
from fairmesh.serving.patches import Revision

SETTLE_SECONDS = 120
ENDS = [(signal.SIGTERM, False), *2 * [(signal.SIGKILL, False)], (signal.SIGKILL, True)]


def sweep(folder, kills, seed, between=lambda: None):
    """Every tenth start changes the mode."""
    rng, instance = Random(seed), fairmesh.generate.isp(3)
    command, history = ServedCommand(folder, instance, SETTLE_SECONDS), [Revision.first(instance)]
    for kill in range(kills + 1):
        mode = ("workers", "processes", "tasks")[(kill // 10 + seed) % 3]
        command.start(["--mode", mode, "--rounds", "20"])
        try:
            if kill < kills and rng.random() < 0.2:
                time.sleep(rng.uniform(0.2, 1.5))  # In the midst of starting.
            else:
                _patch(command, history, rng, last=kill == kills)
        finally:
            command.end(*rng.choice(ENDS))
        between()
    limits, x = command.audit.limits, command.results[-1].x
    assert {v: limits[v] for v in limits if limits[v]} == {v: x[v] for v in x if x[v]}
    return command


def _patch(command, history, rng, last):
    resumed = command.wait_for(lambda result: True)
    del history[resumed.revision + 1 :]  # Those that it had yet to read.
    assert fairmesh.check(history[-1].instance, resumed, exact=False).passed, "a patch was lost"
    for _ in range(0 if last else rng.randrange(5)):
        patch = draw_patch(rng, history[-1], 14, switches=True)
        while len(history[-1].patched(patch).instance.agents) < 6:
            patch = draw_patch(rng, history[-1], 14, switches=True)
        history.append(history[-1].patched(patch))
        command.send(history[-1])
        time.sleep(rng.choice([0.003, 0.03, 0.3]) * rng.random())
    if last or rng.random() < 0.3:
        result = command.wait_for(lambda r: r.settled and r.revision == len(history) - 1)
        program = history[-1].instance.program
        loads = program.resources.times(in_order(result.x, program.agents))
        filled = not program.parties.names or loads.max() > 0.99
        assert result.status == "ok" and filled, "capacity is stranded"


if __name__ == "__main__":
    kills = int(sys.argv[1]) if sys.argv[1:] else 200
    seed = int(sys.argv[2]) if sys.argv[2:] else 0
    with tempfile.TemporaryDirectory() as scratch:
        found = sweep(Path(scratch), kills, seed)
    print(f"{kills} kills, {found.shown} patches, {found.audit.values_checked:,} values: no fault")
