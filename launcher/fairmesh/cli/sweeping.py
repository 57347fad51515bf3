"""The command that sweeps fault schedules."""

import json
import shlex
import sys
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from fairmesh.cli import flags
from fairmesh.cli.status import Status
from fairmesh.errors import InputError

if TYPE_CHECKING:
    from fairmesh.chaos.schedules import Schedule
    from fairmesh.chaos.trials import Trial

SIMULATED_PATIENCE, REAL_PATIENCE = 10.0, 1.5


def _numbers(text: str) -> frozenset[int]:
    return frozenset(int(number) for number in text.split(",") if number)


@click.command()
@click.argument("instance_path", metavar="[INSTANCE]", required=False)
@click.option(
    "--seed",
    default=0,
    type=click.IntRange(0, 2**62),
    metavar="N",
    help="The first seed.  [default: 0]",
)
@click.option(
    "--count",
    default=200,
    type=click.IntRange(1),
    metavar="N",
    help="How many seeds.  [default: 200]",
)
@click.option("--real", is_flag=True, help="Use TCP, processes and signals, not the simulator.")
@click.option("--updates", is_flag=True, help="Simulate `serve`, with patches among the faults.")
@click.option("--only", type=_numbers, metavar="N,N", help="Keep only these faults of a schedule.")
@flags.algorithm("balance, averaging, safe", "drawn from the seed")
@flags.as_json
def chaos(
    instance_path: str | None,
    seed: int,
    count: int,
    real: bool,
    updates: bool,
    only: frozenset[int] | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Sweep seeded fault schedules for overloads and hangs."""
    from fairmesh.algorithms import choose_algorithm
    from fairmesh.chaos.schedules import draw_schedule
    from fairmesh.chaos.trials import play, reduce
    from fairmesh.chaos.updates import play_with_updates
    from fairmesh.cli import display
    from fairmesh.problem.instance import Instance
    from fairmesh.threads import interruptibly

    if real and updates:
        raise InputError("--updates runs only in the simulator. Leave out --real.")

    def try_out(schedule: "Schedule") -> "Trial":
        trial = partial(play_with_updates, schedule) if updates else partial(play, schedule, real)
        return trial() if real else interruptibly(trial)

    tally: Counter[str] = Counter(schedules=0, degraded=0, value_changes=0)
    effects: Counter[str] = Counter()
    failure = None
    with display.showing_progress() as progress:
        instance = Instance.load(instance_path) if instance_path else None
        stated = any(value not in (None, False) for value in options.values())
        algorithm = choose_algorithm(**options) if stated else None
        for number in range(count):
            progress(f"Seed {seed + number}", number / count)
            patience = REAL_PATIENCE if real else SIMULATED_PATIENCE
            schedule = draw_schedule(seed + number, patience, instance, algorithm, updates)
            if only is not None:
                schedule = replace(
                    schedule, faults={n: f for n, f in schedule.faults.items() if n in only}
                )
            trial = try_out(schedule)
            tally.update(schedules=1, degraded=trial.degraded, value_changes=trial.value_changes)
            effects.update(kind.value for kind in trial.struck)
            if trial.problem:
                progress("Reducing the plan", None)
                given = {"real": real, "updates": updates, **options}
                failure = _failure(reduce(schedule, try_out), trial.problem, instance_path, given)
                break
    if as_json:
        click.echo(
            json.dumps({"passed": not failure, **tally, "faults": effects, "failure": failure})
        )
    else:
        _summarise(tally, effects, failure)
    sys.exit(Status.FAILED if failure else Status.OK)


def _failure(
    schedule: "Schedule", problem: str, instance_path: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    from fairmesh.planning.fault_plans import to_toml

    words = ["fairmesh", "chaos", f"--seed={schedule.seed}", "--count=1"]
    words.append(f"--only={','.join(map(str, schedule.faults))}")
    for name, value in options.items():
        if value is not None and value is not False:
            words.append(f"--{name}" if value is True else f"--{name}={value}")
    return {
        "seed": schedule.seed,
        "problem": problem,
        "setting": f"{schedule.algorithm.label} in {schedule.mode} mode on "
        f"{len(schedule.instance.agents):,} agents",
        "plan": to_toml(list(schedule.faults.values())),
        "replay": shlex.join([*words, "--", instance_path] if instance_path else words),
    }


def _summarise(tally: Counter[str], effects: Counter[str], failure: dict[str, Any] | None) -> None:
    from fairmesh.cli import display
    from fairmesh.errors import printable

    facts = {
        "Schedules": f"{tally['schedules']:,}, of which {tally['degraded']:,} ended degraded",
        "Took effect": ", ".join(f"{count:,} {kind}" for kind, count in sorted(effects.items())),
        "Loads checked": f"after each of {tally['value_changes']:,} changes of value",
        "Verdict": "passed: no overload, hang or leftover process",
    }
    if failure:
        facts["Verdict"] = f"FAILED at seed {failure['seed']}: {failure['problem']}"
        facts["Setting"] = printable(failure["setting"])
    display.show(facts)
    if failure:
        lines = (failure["plan"] or "# It fails with no faults.\n").split("\n")
        plan = "\n".join(map(printable, lines))
        click.echo(f"\n# The reduced plan\n{plan}\nReplay it with:\n{printable(failure['replay'])}")
