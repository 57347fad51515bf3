import json
import shlex
from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.cli.exits import finish
from fairmesh.errors import printable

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
@click.option("--updates", is_flag=True, help="Serve, with patches among the faults.")
@click.option("--only", type=_numbers, metavar="N,N", help="Keep only these faults of a schedule.")
@flags.algorithm(default="drawn from the seed")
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
    from fairmesh.threads import interruptibly

    def run_trial(schedule: "Schedule") -> "Trial":
        trial = partial(play_with_updates if updates else play, schedule, real)
        return trial() if real else interruptibly(trial)

    totals: Counter[str] = Counter(schedules=0, degraded=0, value_changes=0)
    effects: Counter[str] = Counter()
    failure = None
    with display.showing_progress() as progress:
        instance = fairmesh.Instance.load(instance_path) if instance_path else None
        stated = any(value not in (None, False) for value in options.values())
        algorithm = choose_algorithm(**options) if stated else None
        for number in range(count):
            progress(f"Seed {seed + number}", number / count)
            patience = REAL_PATIENCE if real else SIMULATED_PATIENCE
            schedule = draw_schedule(seed + number, patience, instance, algorithm, updates)
            if only is not None:
                schedule = schedule.only(only)
            trial = run_trial(schedule)
            totals.update(schedules=1, degraded=trial.degraded, value_changes=trial.value_changes)
            if updates:
                totals["on_devices"] += schedule.on_devices
            effects.update(map(str, trial.struck))
            if trial.problem:
                progress("Reducing the plan", None)
                given = {"real": real, "updates": updates, **options}
                reduced = reduce(schedule, run_trial)
                failure = _describe_failure(reduced, trial.problem, instance_path, given)
                break
    if as_json:
        document = {"passed": not failure, **totals, "faults": effects, "failure": failure}
        click.echo(json.dumps(document))
    else:
        _show(totals, effects, failure)
    finish(passed=not failure)


def _describe_failure(
    schedule: "Schedule", problem: str, instance_path: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    from fairmesh.planning.fault_plans import to_toml

    words = ["fairmesh", "chaos", f"--seed={schedule.seed}", "--count=1"]
    words.append(f"--only={','.join(map(str, schedule.numbers))}")
    for name, value in options.items():
        if value is not None and value is not False:
            words.append(f"--{name}" if value is True else f"--{name}={value}")
    hazards = "".join(f"# With this hazard: {hazard}.\n" for hazard in schedule.hazards.values())
    where = "on serving devices with" if schedule.on_devices else f"in {schedule.mode} mode on"
    return {
        "seed": schedule.seed,
        "problem": problem,
        "setting": f"{schedule.algorithm.label} {where} {len(schedule.instance.agents):,} agents",
        "plan": hazards + to_toml(list(schedule.faults.values())),
        "replay": shlex.join([*words, "--", instance_path] if instance_path else words),
    }


def _show(totals: Counter[str], effects: Counter[str], failure: dict[str, Any] | None) -> None:
    from fairmesh.cli import display

    facts = {
        "Schedules": f"{totals['schedules']:,}, of which {totals['degraded']:,} ended degraded",
        "Took effect": ", ".join(f"{count:,} {kind}" for kind, count in sorted(effects.items())),
        "Loads checked": f"after each of {totals['value_changes']:,} changes of value",
        "Verdict": "passed: no overload, hang or leftover process",
    }
    if "on_devices" in totals:
        facts["Schedules"] += f" and {totals['on_devices']:,} ran on serving devices"
    if failure:
        facts["Verdict"] = f"FAILED at seed {failure['seed']}: {failure['problem']}"
        facts["Setting"] = printable(failure["setting"])
    display.show(facts)
    if failure:
        lines = (failure["plan"] or "# It fails with no faults.\n").split("\n")
        plan = "\n".join(map(printable, lines))
        click.echo(f"\n# The reduced plan\n{plan}\nReplay it with:\n{printable(failure['replay'])}")
