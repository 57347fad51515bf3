"""Quality against rounds and bytes, and fairness beside a central waterfiller and leximin.

Usage: python benchmarks/quality.py [INSTANCE ...] [--traffic FOLDER] [--fairness-only]
"""

import argparse
import time
from itertools import chain
from pathlib import Path

import numpy as np
import traffic
from waterfiller import waterfill

import fairmesh
from fairmesh import generate
from fairmesh.checking.fairness import fairness
from fairmesh.checking.leximin import solve_leximin

SETTINGS = {
    "safe": {"algorithm": "safe"},
    "averaging R=1": {"algorithm": "averaging", "radius": 1},
    "averaging R=2": {"algorithm": "averaging", "radius": 2},
    "averaging R=2, filled": {"algorithm": "averaging", "radius": 2, "fill": True},
    "balance T=30": {"algorithm": "balance", "rounds": 30},
    "balance T=100": {"algorithm": "balance", "rounds": 100},
    "balance T=600": {"algorithm": "balance", "rounds": 600},
}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def quality_table(instances):
    row("Algorithm", "Rounds", "Bytes per link", *instances)
    print("|---" * (3 + len(instances)) + "|")
    small_torus = generate.grid((6, 6), torus=True)
    for label, options in SETTINGS.items():
        wired = fairmesh.run(small_torus, mode="tasks", **options)
        per_link = wired.bytes * wired.rounds / wired.messages
        results = [fairmesh.solve(each, exact=True, **options) for each in instances.values()]
        fractions = [f"{result.omega / result.optimum:.3f}" for result in results]
        row(label, wired.rounds, f"{per_link:,.0f}", *fractions)
    row("its upper bound", "", "", *(f"{r.upper_bound / r.optimum:.3f}" for r in results))


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def fairness_table(instances):
    """Each cell: fairness, the least fraction of a fair share, ω over the optimum, CPU seconds."""
    row("Instance", "Parties", "balance", "Waterfiller", "leximin")
    print("|---" * 5 + "|")
    for name, instance in instances:
        program = instance.program
        ideal, ideal_seconds = timed(solve_leximin, program.resources, program.parties)
        result, seconds = timed(fairmesh.solve, instance, exact=False)
        balanced = np.array(list(result.x.values())), seconds
        cells = []
        for x, seconds in (balanced, timed(waterfill, instance), (ideal.x, ideal_seconds)):
            benefits, fair = program.parties.times(x), ideal.benefits
            figures = fairness(benefits, fair), (benefits / fair).min(), benefits.min() / fair.min()
            cells.append("{:.3f}, {:.2f}, {:.4f}, {:.2f} s".format(*figures, seconds))
        row(name + " (fragile)" * ideal.fragile, f"{len(fair):,}", *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("instances", nargs="*", type=Path)
    parser.add_argument("--traffic", metavar="FOLDER", help="add the cases of traffic.py")
    parser.add_argument("--networks", nargs="+", choices=traffic.NETWORKS, default=traffic.NETWORKS)
    parser.add_argument("--fairness-only", action="store_true")
    given = parser.parse_args()
    instances = {path.stem: fairmesh.Instance.load(path) for path in given.instances}
    families = (generate.sensors, generate.isp, generate.grid, generate.random)
    instances = instances or {family.__name__: family() for family in families}
    if not given.fairness_only:
        quality_table(instances)
        print()
    networks = given.networks if given.traffic else ()
    cases = (case for network in networks for case in traffic.cases(given.traffic, network))
    fairness_table(chain(instances.items(), cases))


if __name__ == "__main__":
    main()
