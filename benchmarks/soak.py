"""Whether a service stays the same size under many patches and deaths.

Usage: python benchmarks/soak.py [UPDATES]
"""

import sys
import tempfile
import time
from contextlib import suppress
from random import Random

import psutil
from harness import row

import fairmesh
from fairmesh.chaos.random_patches import draw_patch
from fairmesh.serving.patches import Revision

UPDATES_PER_KILL = 20
SETTLE_SECONDS = 300


def soak(updates=1000):
    """Agents are processes, and one is killed with SIGKILL after every twentieth update."""
    instance, rng, us = fairmesh.generate.isp(3), Random(0), psutil.Process()
    revision, every = Revision.first(instance), int(updates) // 5

    def on_result(result, of):
        assert max(of.loads(result.x).values()) <= 1 + 1e-9

    row(
        "Updates",
        "Agents",
        "Launcher MiB",
        "Its descriptors",
        "Largest agent MiB",
        "Spare descriptors",
    )
    print("|---" * 6 + "|")
    with (
        tempfile.TemporaryDirectory() as state,
        fairmesh.serve(
            instance, rounds=20, mode="processes", state=state, on_result=on_result
        ) as service,
    ):
        for number in range(1, int(updates) + 1):
            while True:
                patch = draw_patch(rng, revision, len(instance.agents) + 2)
                if len(revision.patched(patch).instance.agents) >= len(instance.agents) - 2:
                    break
            revision = revision.patched(patch)
            service.update(patch)
            if number % UPDATES_PER_KILL == 0:
                with suppress(psutil.NoSuchProcess):
                    rng.choice(us.children()[0].children()).kill()
            deadline = time.monotonic() + SETTLE_SECONDS
            while service.wait_settled(SETTLE_SECONDS).status != "ok":
                assert time.monotonic() < deadline, service.result.lost
                time.sleep(0.01)
            if number % every == 0:
                time.sleep(2)
                _measure(number, service.instance, us)


def _measure(number, instance, launcher):
    """Descriptors are counted beyond the one that each link needs."""
    agents = launcher.children()[0].children()
    links = sum(len(neighbours) for neighbours in _neighbours(instance))
    largest = max(agent.memory_full_info().uss for agent in agents)
    spare = (sum(agent.num_fds() for agent in agents) - links) / len(agents)
    own = f"{launcher.memory_info().rss / 2**20:.1f}", launcher.num_fds() - len(agents)
    row(number, len(agents), *own, f"{largest / 2**20:.1f}", f"{spare:.1f}")


def _neighbours(instance):
    document = instance.to_dict()
    rows = [
        row["agents"].keys() for kind in ("resources", "parties") for row in document[kind].values()
    ]
    return [{u for row in rows if v in row for u in row} - {v} for v in instance.agents]


if __name__ == "__main__":
    soak(*sys.argv[1:])
