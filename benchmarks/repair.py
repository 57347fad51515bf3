"""What one change costs a service, beside a warm-started HiGHS, and what many do to its answer.

Usage: python benchmarks/repair.py cost [--changes N] [--sides N,N] [INSTANCE ...]
       python benchmarks/repair.py drift [--changes N] [--sides N,N] [INSTANCE ...]
"""

import argparse
import time
from pathlib import Path
from random import Random
from statistics import mean, median

import highspy
import numpy as np
import psutil
from harness import heading, row, torus
from rivals.central import standard_form

import fairmesh
from fairmesh.checking.fairness import fairness
from fairmesh.checking.leximin import solve_leximin
from fairmesh.problem.table import in_order
from fairmesh.serving.service import thread_of

FACTORS = (0.5, 0.8, 1.25, 2)
SCALES = {"resources": "capacity", "parties": "demand"}
SETTLE_SECONDS = 600
FAIRNESS_CHECKS = 4


def draw_changes(instance, count):
    """Each sets one capacity or demand to a multiple of what it was at first."""
    rng, document, factors = Random(0), instance.to_dict(), {}
    names = {section: list(document[section]) for section in SCALES}
    for _ in range(count):
        section = rng.choice(list(SCALES))
        name, word = rng.choice(names[section]), SCALES[section]
        factor = rng.choice([f for f in FACTORS if f != factors.get((section, name))])
        factors[section, name] = factor
        patch = {section: {name: {word: document[section][name][word] * factor}}}
        yield section, name, factor, patch


class WarmHighs:
    """The whole LP in one model, which the simplex method solves again from its last basis."""

    def __init__(self, instance):
        uses, gains = instance.resources, instance.parties
        keys = [*(("resources", n) for n in uses.names), *(("parties", n) for n in gains.names)]
        self._rows = {key: place for place, key in enumerate(keys)}
        # HiGHS's tolerances are absolute, so values and ω are counted in units of the safe rule's.
        safe = fairmesh.solve(instance, "safe", exact=False)
        units, self._unit = in_order(safe.x, instance.agents), safe.omega
        scaled = uses.matrix.multiply(units), gains.matrix.multiply(units / self._unit)
        costs, matrix, limits = standard_form(*scaled)
        self._model = model = highspy.Highs()
        model.setOptionValue("output_flag", False)
        model.setOptionValue("threads", 1)
        height, self._width = matrix.shape
        bounds = np.zeros(self._width), np.full(self._width, np.inf), np.full(height, -np.inf)
        entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        sizes, kinds = (self._width, height, matrix.nnz), np.zeros(self._width, np.int32)
        model.passModel(*sizes, 1, 1, 0.0, costs, *bounds, limits, *entries, kinds)
        model.setOptionValue("solver", "ipm")  # Its crossover leaves a basis.
        self._x = self._solve()
        model.setOptionValue("solver", "simplex")

    @property
    def optimum(self):
        return self._x[-1] * self._unit

    def change(self, section, name, factor):
        """The seconds that it takes, and how many values change."""
        started, before, place = time.perf_counter(), self._x, self._rows[section, name]
        if section == "resources":
            self._model.changeRowBounds(place, -np.inf, factor)
        else:
            self._model.changeCoeff(place, self._width - 1, factor)
        self._x = self._solve()
        seconds = time.perf_counter() - started
        return seconds, int((~np.isclose(before, self._x, rtol=1e-9))[:-1].sum())

    def _solve(self):
        self._model.run()
        assert self._model.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return np.array(self._model.getSolution().col_value)


def cpu_seconds():
    """Of the agents' processes, and of this one, which is their launcher."""
    agents = psutil.Process().children(recursive=True)
    return np.array([sum(sum(each.cpu_times()[:2]) for each in agents), time.process_time()])


def serve_changes(instance, changes, algorithm):
    """For each change: values changed, messages, seconds, and the agents' and launcher's CPU."""
    with fairmesh.serve(instance, algorithm, workers=2) as service:
        before = service.wait_settled(SETTLE_SECONDS)
        for *_, patch in changes:
            spent, started = cpu_seconds(), time.perf_counter()
            revision = service.update(patch)
            while thread_of(service).settled != revision:  # wait_settled makes a whole result.
                time.sleep(0.005)
            seconds, spent = time.perf_counter() - started, cpu_seconds() - spent
            after = service.wait_settled(SETTLE_SECONDS)
            changed = sum(after.x[agent] != value for agent, value in before.x.items())
            yield changed, after.messages, seconds, *spent
            before = after


def cost(instances, count):
    """Medians, unless the heading says otherwise."""
    ours = ("Values changed", "Messages, mean", "Agents' CPU", "Launcher's CPU", "Time to settle")
    heading("Network", "Algorithm", *ours)
    for name, instance in instances:
        changes = list(draw_changes(instance, count))
        for algorithm in ("balance", "averaging"):
            measured = zip(*serve_changes(instance, changes, algorithm), strict=True)
            changed, messages, seconds, agents, launcher = measured
            times = (milliseconds(each) for each in (agents, launcher, seconds))
            sent = f"{median(messages):,.0f}, {mean(messages):,.0f}"
            row(name, f"`{algorithm}`", f"{median(changed):,.0f}", sent, *times)
        highs = WarmHighs(instance)
        seconds, changed = zip(*(highs.change(*change[:3]) for change in changes), strict=True)
        row(name, "HiGHS", f"{median(changed):,.0f}", "", "", "", milliseconds(seconds))


def milliseconds(seconds):
    figure = 1000 * median(seconds)
    return f"{figure:,.{figure < 2:d}f} ms"


def drift(instances, count):
    """ω after every change, and fairness after each quarter of them."""
    heading("Network", "Least ω / optimum", "Below 0.99", "Fairness", "Of a fresh run")
    for name, instance in instances:
        highs, reached, served, fresh = WarmHighs(instance), [], [], []
        with fairmesh.serve(instance, workers=1) as service:
            for number, (*change, patch) in enumerate(draw_changes(instance, count), 1):
                service.update(patch)
                highs.change(*change)
                result = service.wait_settled(SETTLE_SECONDS)
                reached.append(result.omega / highs.optimum)
                if number % max(count // FAIRNESS_CHECKS, 1) == 0:
                    again = fairmesh.solve(service.instance, exact=False)
                    for figures, figure in zip(
                        (served, fresh), fairnesses(service.instance, result, again), strict=True
                    ):
                        figures.append(f"{figure:.3f}")
        below = f"{sum(part < 0.99 for part in reached)} of {count:,}"
        row(name, f"{min(reached):.4f}", below, ", ".join(served), ", ".join(fresh))


def fairnesses(instance, *results):
    program = instance.program
    ideal = solve_leximin(program.resources, program.parties).benefits
    benefits = (program.parties.times(in_order(each.x, program.agents)) for each in results)
    return [fairness(each, ideal) for each in benefits]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["cost", "drift"])
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--changes", type=int)
    parser.add_argument("--sides", help="of the tori")
    given = parser.parse_intermixed_args()
    table, count, sides = {"cost": (cost, 41, "32,100,316"), "drift": (drift, 1000, "32")}[
        given.table
    ]
    sides = [int(n) for n in (sides if given.sides is None else given.sides).split(",") if n]
    instances = [(f"Torus of {side**2:,}", torus(side)) for side in sides]
    instances += [(path.stem, fairmesh.Instance.load(path)) for path in given.paths]
    table(instances, given.changes or count)


if __name__ == "__main__":
    main()
