"""Runs and services with faults, in the simulator, where waiting costs no time."""

import re
from dataclasses import replace

from fairmesh.chaos.schedules import Schedule, draw_schedule
from fairmesh.chaos.trials import play
from fairmesh.chaos.updates import play_with_updates
from fairmesh.progress import silent
from fairmesh.running.results import collect, conclude

PATIENCE = 10


def simulated(instance, algorithm, *faults, mode="tasks", seed=0):
    workers = 2 if mode == "workers" else None
    schedule = Schedule(seed, instance, algorithm, mode, workers, PATIENCE, dict(enumerate(faults)))
    trial = play(schedule, real=False)
    assert trial.problem is None, trial.problem
    return conclude(instance, collect(instance, trial.record, silent), exact=False)


def serving_schedules(on_devices=False, patience=PATIENCE, seeds=range(150), **given):
    drawn = (draw_schedule(seed, patience, serving=True, **given) for seed in seeds)
    return (schedule for schedule in drawn if schedule.on_devices == on_devices)


def with_hazards(*hazards, **options):
    """Schedules that have these, and no fault."""
    for schedule in serving_schedules(**options):
        yield replace(schedule, faults={}, hazards=dict(enumerate(hazards)))


def is_caught(pattern, schedules):
    return any(re.search(pattern, play_with_updates(each).problem or "") for each in schedules)
