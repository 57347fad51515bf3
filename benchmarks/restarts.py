"""Kill a real service again and again, and check every value that its callback was given.

Usage: python benchmarks/restarts.py [KILLS [SEED]]
"""

import signal
import sys
import tempfile
from pathlib import Path
from random import Random

import trio

import fairmesh
from fairmesh.chaos.processes import open_processes
from fairmesh.chaos.random_patches import draw_patch
from fairmesh.chaos.schedules import Schedule
from fairmesh.chaos.services.play import ServicePlayer
from fairmesh.chaos.services.real import RealLauncher
from fairmesh_protocol.algorithms import Balance
from fairmesh_protocol.errors import first_error

PATIENCE = 2
ENDS = [(signal.SIGTERM, False), *2 * [(signal.SIGKILL, False)], (signal.SIGKILL, True)]


def sweep(folder, kills, seed, between=lambda: None):
    """Every tenth start changes the mode."""
    rng, instance = Random(seed), fairmesh.generate.isp(3)
    modes = ("workers", "processes", "tasks")
    schedules = [Schedule(seed, instance, Balance(20), mode, None, PATIENCE, {}) for mode in modes]
    player = ServicePlayer(schedules[0])

    async def live(processes, kill):
        schedule = schedules[(kill // 10 + seed) % 3]
        player.launcher = launcher = RealLauncher(schedule, processes, player.note, True)
        if kill < kills and rng.random() < 0.2:
            await launcher.start()
            await trio.sleep(rng.uniform(0.2, 1.5))  # In the midst of starting.
        else:
            await player.start()
            await _patch(player, rng, last=kill == kills)
        await launcher.command.end(*rng.choice(ENDS))

    async def main():
        async with open_processes(folder, player.limiters) as processes:
            for kill in range(kills + 1):
                await live(processes, kill)
                between()

    try:
        trio.run(main)
    except ExceptionGroup as errors:
        raise first_error(errors) from None
    return player


async def _patch(player, rng, last):
    for _ in range(0 if last else rng.randrange(5)):
        latest = player.revisions[-1]
        patch = draw_patch(rng, latest, 14, switches=True)
        while latest.patched(patch).agent_count < 6:
            patch = draw_patch(rng, latest, 14, switches=True)
        await player.patch(0, patch)
        await trio.sleep(rng.choice([0.003, 0.03, 0.3]) * rng.random())
    if last or rng.random() < 0.3:
        await player.settle()


if __name__ == "__main__":
    kills = int(sys.argv[1]) if sys.argv[1:] else 200
    seed = int(sys.argv[2]) if sys.argv[2:] else 0
    with tempfile.TemporaryDirectory() as scratch:
        found = sweep(Path(scratch), kills, seed)
    values = found.history.checker.values_checked
    print(f"{kills} kills, {found.shown} patches, {values:,} values: no fault")
