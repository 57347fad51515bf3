"""The groups of speed.py that time whole solutions, beside central solvers."""

import json
import math
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import traffic
from harness import RIVALS, coefficient_count, round_seconds, row, torus
from measuring import measure, medians
from rivals import central

from fairmesh import Instance, generate
from fairmesh.checking.fairness import fairness

TWO_WORKERS = ("--workers", 2)
HIGHS_METHODS = ("ipm", "simplex", "pdlp")  # The usual winner is first.
HIGHS_GRACE_SECONDS = 5  # To start and load. HiGHS itself can overrun its limit by far.
AGREEMENT = 1e-3  # An optimum counts only if it lies between our ω and our bound, within this.
COPY_BYTES = 2**29  # Far more than any cache.
# What a round must touch: a coefficient and its index once, and each agent's value and each row's
# price once to read and once to write.
COEFFICIENT_BYTES, AGENT_BYTES, ROW_BYTES = 12, 16, 16


def _quality(result):
    return f"ω/bound {result['omega'] / result['upper_bound']:.4f}"


def _times_as_fast(ours, theirs):
    return f"{theirs / ours:.1f}× as fast" if ours <= theirs else f"{ours / theirs:.1f}× as slow"


def _highs_seconds(lp, method, seconds_max, ours):
    """Infinite if the method runs out of time, or if its answer contradicts our checked one."""
    command = (sys.executable, RIVALS / "central.py", lp, method, seconds_max)
    try:
        printed = measure(*command, seconds_max=seconds_max + HIGHS_GRACE_SECONDS).output
    except subprocess.TimeoutExpired:
        return math.inf
    seconds, optimum = map(float, printed.split()[-2:])
    agrees = (1 - AGREEMENT) * ours["omega"] <= optimum <= (1 + AGREEMENT) * ours["upper_bound"]
    if seconds < math.inf and not agrees:
        print(f"HiGHS {method} gave a wrong optimum, {optimum:.6g}.", file=sys.stderr)
    return seconds if agrees else math.inf


def _beside_highs(harness, name, instance, *others, methods=None, **watching):
    """Print the row for a run on two workers. `others` are trials that take turns with it.

    Returns the run's result, its median seconds, and those of the others.
    """
    path, lp = harness.save("instance", instance), harness.folder / "lp.npz"
    central.save_lp(instance, lp)
    limit, memories, result, race = harness.options.highs_seconds, [], {}, {}

    def ours():
        cost = harness.run(path, *TWO_WORKERS, **watching)
        memories.append(cost.memory)
        result.update(harness.result())
        return cost.seconds

    def theirs():
        """The first turn is a race, in which each method is cut off at the best time so far."""
        if race:
            best = min(race, key=race.get)
            return _highs_seconds(lp, best, limit, result) if race[best] < math.inf else math.inf
        for method in methods or harness.options.highs_methods:
            race[method] = _highs_seconds(lp, method, min([limit, *race.values()]), result)
        return min(race.values())

    seconds, highs, *rest = harness.medians(ours, theirs, *(partial(f, path) for f in others))
    cost = f"{seconds:.2f} s, {result['bytes'] / 1e6:.1f} MB sent"
    cost += f", at most {max(memories) / 2**30:.2f} GiB" if watching else ""
    if highs < math.inf:
        beside = f"HiGHS {min(race, key=race.get)}: {highs:.2f} s", _times_as_fast(seconds, highs)
    else:
        ratio = f"over {limit / seconds:.1f}× as fast"
        beside = f"HiGHS {', '.join(race)}: no optimum in {limit:g} s", ratio
    row(f"{name}, {_quality(result)}", cost, *beside)
    return result, seconds, *rest


def backbone(harness):
    network = harness.size("Cogentco", "Geant2012")
    instance = traffic.case(harness.given("traffic", f"{network}.graph"), network)
    name = f"{network}, {len(instance.agents):,} agents"
    result, seconds, alone = _beside_highs(
        harness, name, instance, lambda path: harness.run(path, command="solve").seconds
    )
    beside = f"`solve`, {_quality(harness.result())}: {alone:.2f} s"
    row("The same run", f"{seconds:.2f} s", beside, _times_as_fast(seconds, alone))
    quarter = traffic.thinned(instance, 4)
    harness.run(harness.save("quarter", quarter), *TWO_WORKERS)
    sent, whole = harness.result()["bytes"], result["bytes"]
    row(
        f"A quarter of its demands, {len(quarter.agents):,} agents, {_quality(harness.result())}",
        f"{sent / 1e6:.2f} MB sent",
        f"All demands: {whole / 1e6:.2f} MB",
        f"{sent / whole:.2f}× the bytes",
    )


def leximin(harness):
    """Each command states how long it spent on solving, so one run of it gives both times."""
    network = harness.size("Uninett2011", "Geant2012")
    instance = traffic.case(harness.given("traffic", f"{network}.graph"), network, "-limits")
    path, filled = harness.save("limits", instance), harness.folder / "filled.json"
    solving, benefits = {}, {}

    def waterfill():
        script = Path(__file__).with_name("waterfill_command.py")
        return measure(sys.executable, script, path, filled), json.loads(filled.read_text())

    def command(name, *flags):
        return harness.run(path, *flags, command=name), harness.result()

    commands = {
        "run": partial(command, "run", *TWO_WORKERS),
        "solve": partial(command, "solve"),
        "waterfiller": waterfill,
        "leximin": partial(command, "solve", "--algorithm", "leximin"),
    }

    def trial(name):
        cost, result = commands[name]()
        solving.setdefault(name, []).append(result["seconds"])
        benefits[name] = np.array(list(instance.benefits(result["x"]).values()))
        return cost.seconds

    def cell(name, times):
        ours, fair = benefits[name], benefits["leximin"]
        quality = f"ω/optimum {ours.min() / fair.min():.4f}, fairness {fairness(ours, fair):.3f}"
        return f"{name}, {quality}: {times[name]:.2f} s"

    trials = (partial(trial, name) for name in commands)
    whole = dict(zip(commands, harness.medians(*trials), strict=True))
    alone = {name: np.median(times) for name, times in solving.items()}
    for label, ours, times in (
        ("whole command", "run", whole),
        ("whole command", "solve", whole),
        ("solving alone", "solve", alone),
    ):
        for rival in ("leximin", "waterfiller"):
            ratio = _times_as_fast(times[ours], times[rival])
            row(f"{network} with limits, {label}", cell(ours, times), cell(rival, times), ratio)


def large_torus(harness):
    side = harness.size(316, 30)
    _beside_highs(harness, f"{side**2:,}-agent torus", torus(side))


def sensors(harness, count=50_000):
    instance = generate.sensors(harness.size(count, 500))
    _beside_highs(harness, f"{len(instance.agents):,}-link sensor network", instance)


def million(harness):
    """HiGHS gets only the method that wins on smaller tori."""
    side = harness.size(1000, 60)
    name = f"{side**2:,}-agent torus"
    _beside_highs(harness, name, torus(side), methods=["ipm"], watch_memory="rss")


def kdl(harness):
    pairs = harness.size(harness.options.kdl_pairs, 300)
    instance = traffic.with_gravity_traffic(harness.given("traffic", "Kdl.json"), "Kdl", pairs)
    size = f"{len(instance.agents):,} agents, {coefficient_count(instance):,} coefficients"
    path = harness.save("kdl", instance)
    del instance  # The run needs the memory.
    cost, result = harness.run(path, *TWO_WORKERS, watch_memory="rss"), harness.result()
    sent = f"{result['bytes'] / 1e6:.1f} MB sent, at most {cost.memory / 2**30:.2f} GiB"
    row(
        f"Kdl, {pairs:,} pairs, {size}, {_quality(result)}", f"{cost.seconds:.1f} s, {sent}", "", ""
    )


def bandwidth(harness):
    """A round on one core, beside the time in which that core could copy what the round needs."""
    source = np.ones(COPY_BYTES, np.uint8)
    target = source.copy()

    def copy_seconds():
        started = time.process_time()
        np.copyto(target, source)
        return time.process_time() - started

    def compare(name, instance):
        (seconds,) = harness.medians(partial(round_seconds, instance, 100))
        rate = 2 * COPY_BYTES / medians(5, copy_seconds)[0]  # A copy reads and writes.
        count, program = coefficient_count(instance), instance.program
        rows = len(program.resources.names) + len(program.parties.names)
        least = COEFFICIENT_BYTES * count + AGENT_BYTES * len(instance.agents) + ROW_BYTES * rows
        floor = f"{least / count:.0f} bytes at {rate / 1e9:.1f} GB/s"
        row(
            f"A round on {name}, for each of {count:,} coefficients",
            f"{seconds / count * 1e9:.1f} ns",
            f"{floor}: {least / rate / count * 1e9:.2f} ns",
            f"{seconds * rate / least:.1f}× the time",
        )

    side, network = harness.size(316, 60), harness.size("Cogentco", "Geant2012")
    compare(f"the {side**2:,}-agent torus", torus(side))
    compare(network, traffic.case(harness.given("traffic", f"{network}.graph"), network))


def averaging(harness):
    side = harness.size(100, 10)
    problems = central.local_lps(Instance.load(path := harness.torus(side)), 2)
    ours, theirs = harness.medians(
        lambda: harness.run(path, "--algorithm", "averaging", *TWO_WORKERS).seconds,
        partial(central.linprog_loop, problems),
    )
    work, ratio = f"averaging, R=2, {side**2:,} agents", _times_as_fast(ours, theirs)
    row(work, f"{ours:.2f} s", f"linprog: {theirs:.1f} s", ratio)
