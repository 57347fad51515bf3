"""From one seed to an instance, an algorithm, a layout and some faults."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from random import Random
from typing import Any

from fairmesh import generate
from fairmesh.chaos.hazards import Hazard, draw_hazards
from fairmesh.chaos.random_patches import draw_switch
from fairmesh.planning.fault_plans import RUN_KINDS
from fairmesh.problem.instance import Instance
from fairmesh.serving.patches import Revision
from fairmesh_protocol.algorithms import Averaging, Balance, Safe
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_protocol.service.epoch import EPOCH_EXTRA_ROUNDS
from fairmesh_runtime.faults.kinds import Kind

# Durations, as parts of the patience: one that every link must survive, and one that none does.
BRIEF, LASTING = 0.15, 2.0
DELAY_PATIENCES = 0.01
ON_DEVICES = 0.4  # The part of all schedules with patches that are played on serving devices.


@dataclass(frozen=True)
class Schedule:
    seed: int
    instance: Instance
    algorithm: Algorithm
    mode: str
    workers: int | None
    patience: float
    faults: dict[int, dict[str, Any]]  # Entries of a plan, by the number that they were drawn with.
    hazards: dict[int, Hazard] = field(default_factory=dict)  # Their numbers are higher.
    on_devices: bool = False

    @property
    def numbers(self) -> list[int]:
        return sorted([*self.faults, *self.hazards])

    def only(self, numbers: Collection[int]) -> "Schedule":
        """With no other fault or hazard than these."""
        faults = {n: fault for n, fault in self.faults.items() if n in numbers}
        hazards = {n: hazard for n, hazard in self.hazards.items() if n in numbers}
        return replace(self, faults=faults, hazards=hazards)


def draw_schedule(
    seed: int,
    patience: float,
    instance: Instance | None = None,
    algorithm: Algorithm | None = None,
    serving: bool = False,
) -> Schedule:
    rng = Random(seed)
    instance = instance or _with_limits(Random(f"limits {seed}"), _draw_instance(rng))
    built_in = [
        Safe(),
        Averaging(1),
        Averaging(2),
        Averaging(1, fill=True),
        Balance(rng.randint(4, 12)),
    ]
    algorithm = algorithm or rng.choices(built_in, [1, 4, 2, 1, 6])[0]
    mode = rng.choice(["tasks", "processes", "workers"])
    workers = rng.randint(2, 3) if mode == "workers" else None
    # In a service, the faults fall within its first few epochs.
    rounds = rounds_in_run(algorithm)
    rounds = (rounds + EPOCH_EXTRA_ROUNDS) * rng.randint(1, 3) if serving else rounds
    kinds = list(Kind) if serving else RUN_KINDS
    faults = {
        number + 1: _draw_fault(rng, rng.choice(kinds), instance, rounds, patience)
        for number in range(rng.randint(1, 4))
    }
    schedule = Schedule(seed, instance, algorithm, mode, workers, patience, faults)
    return _with_hazards(schedule) if serving else schedule


def _with_hazards(schedule: Schedule) -> Schedule:
    on_devices = Random(f"kind {schedule.seed}").random() < ON_DEVICES
    hazards = draw_hazards(schedule.seed, on_devices)
    if on_devices:
        return replace(schedule, hazards=hazards, on_devices=True)
    faults, everyone = dict(schedule.faults), {"agents": list(schedule.instance.agents)}
    # A plan's faults strike by round, so they could fall within a probe that needs a calm.
    if probed := not {Hazard.STREAM, Hazard.FIRST_LIMIT}.isdisjoint(hazards.values()):
        faults.clear()
    for number, hazard in list(hazards.items()):  # In a service, the plan does these two.
        if hazard is Hazard.LINK_DELAY:
            latency = round(DELAY_PATIENCES * schedule.patience, 4)
            faults[number] = {"kind": Kind.DELAY.value, **everyone, "latency": latency}
            del hazards[number]
        elif hazard is Hazard.TOTAL_LOSS:
            if not probed:
                faults[number] = {"kind": Kind.CRASH.value, **everyone, "round": 2}
            del hazards[number]
    return replace(schedule, faults=faults, hazards=hazards)


def _draw_instance(rng: Random) -> Instance:
    seed, spread = rng.randrange(2**32), rng.choice([1, 10, 1000])
    match rng.randrange(4):
        case 0:
            return generate.grid((2, rng.randint(2, 4)), spread=spread, seed=seed)
        case 1:
            return generate.sensors(rng.randint(3, 6), links=1, spread=spread, seed=seed)
        case 2:
            return generate.isp(rng.randint(2, 3), routers=3, links=1, spread=spread, seed=seed)
    sizes = {"resource_size": rng.randint(2, 3), "party_size": rng.randint(1, 2)}
    return generate.random(
        rng.randint(3, 8), parties_per_agent=1, spread=spread, seed=seed, **sizes
    )


def _with_limits(rng: Random, instance: Instance) -> Instance:
    """Half of all instances get some limits, idle parties and resources that are down."""
    revision = Revision.first(instance)
    for _ in range(rng.choice([0, 0, 2, 5])):
        revision = revision.patched(draw_switch(rng, revision.instance.to_dict()))
    return revision.instance


def _draw_fault(
    rng: Random, kind: Kind, instance: Instance, rounds: int, patience: float
) -> dict[str, Any]:
    agents = rng.sample(instance.agents, min(rng.choice([1, 1, 2, 3]), len(instance.agents)))
    fault: dict[str, Any] = {
        "kind": kind.value,
        "agents": sorted(agents),
        "seed": rng.randrange(100),
    }
    if rng.random() < 0.3:
        fault["time"] = round(rng.random() * patience * 0.005 * (rounds + 3), 4)
    else:  # Capacity moves in the escrow rounds, so they get half of the faults.
        fault["round"] = rng.randint(rounds - 1 if rng.random() < 0.5 else 1, rounds)
    if kind in (Kind.PAUSE, Kind.RESTART) or (kind is Kind.PARTITION and rng.random() < 0.7):
        fault["duration"] = round(rng.choice([BRIEF, BRIEF, 0.9, 1.1, LASTING]) * patience, 4)
    if kind is Kind.PARTITION:
        fault["direction"] = rng.choice(["both", "in", "out"])
    if kind is Kind.DELAY:
        fault.update(latency=round(DELAY_PATIENCES * patience, 4), jitter=round(0.02 * patience, 4))
    return fault
