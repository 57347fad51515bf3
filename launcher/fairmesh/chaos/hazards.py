"""What a schedule with patches does beyond its fault plan."""

from enum import StrEnum
from random import Random


class Hazard(StrEnum):
    # These strike among the faults and patches.
    SLOW_CALLBACKS = "slow callbacks"
    STUCK_CALLBACK = "stuck callback"
    KILL_IN_CALLBACK = "kill in a callback"
    FULL_DISK = "full disk"
    LINK_DELAY = "link delay"
    LAUNCHERS_DEATH = "launcher's death"
    STALLED_LAUNCHER = "stalled launcher"
    TOTAL_LOSS = "loss of all agents"
    FRESH = "fresh start"  # On devices it comes in a calm, as do all that follow.
    LOST_FOLDER = "lost folder"
    RETIREMENT = "retirement"
    WRONG_CLOCK = "wrong clock"
    TWIN_RESOURCE = "one new resource twice"
    STREAM = "stream of joins and leaves"
    FIRST_LIMIT = "first limit"
    DEAD_NEIGHBOUR = "dead neighbour"
    IDLE_BESIDE_DEAD = "idle beside a dead device"
    CUT_IN_EPOCH = "cut during an epoch"


FIRST_NUMBER = 11  # Above those of the faults.

# The part of all schedules that has each. Those that take many epochs are rare.
_ANYWHERE = {
    Hazard.SLOW_CALLBACKS: 0.3,
    Hazard.STUCK_CALLBACK: 0.2,
    Hazard.KILL_IN_CALLBACK: 0.2,
    Hazard.FULL_DISK: 0.1,
    Hazard.LINK_DELAY: 0.1,
    Hazard.FRESH: 0.08,
    Hazard.STREAM: 0.025,
    Hazard.FIRST_LIMIT: 0.06,
    Hazard.CUT_IN_EPOCH: 0.05,
}
_ON_A_SERVICE = _ANYWHERE | {
    Hazard.LAUNCHERS_DEATH: 0.2,
    Hazard.STALLED_LAUNCHER: 0.1,
    Hazard.TOTAL_LOSS: 0.03,
}
_ON_DEVICES = _ANYWHERE | {
    Hazard.LOST_FOLDER: 0.06,
    Hazard.RETIREMENT: 0.3,
    Hazard.WRONG_CLOCK: 0.05,
    Hazard.TWIN_RESOURCE: 0.06,
    Hazard.DEAD_NEIGHBOUR: 0.04,
    Hazard.IDLE_BESIDE_DEAD: 0.04,
}


def draw_hazards(seed: int, on_devices: bool) -> dict[int, Hazard]:
    """Each kind always has the same number."""
    rng, chances = Random(f"hazards {seed}"), _ON_DEVICES if on_devices else _ON_A_SERVICE
    numbered = enumerate(Hazard, FIRST_NUMBER)
    return {number: kind for number, kind in numbered if rng.random() < chances.get(kind, 0)}
