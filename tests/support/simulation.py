"""A run with a plan of faults, in the simulator, where waiting costs no time."""

from fairmesh.chaos.schedules import Schedule
from fairmesh.chaos.trials import play
from fairmesh.progress import silent
from fairmesh.running.results import collect, conclude

PATIENCE = 10


def simulated(instance, algorithm, *faults, mode="tasks", seed=0):
    workers = 2 if mode == "workers" else None
    schedule = Schedule(seed, instance, algorithm, mode, workers, PATIENCE, dict(enumerate(faults)))
    trial = play(schedule, real=False)
    assert trial.problem is None, trial.problem
    return conclude(instance, collect(instance, trial.record, silent), exact=False)
