"""Quality against rounds and bytes, and balance against the lexicographic max-min optimum.

Usage: python benchmarks/quality.py [INSTANCE ...]
"""

import statistics
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

import fairmesh
from fairmesh import generate

SETTINGS = {
    "safe": {"algorithm": "safe"},
    "averaging R=1": {"algorithm": "averaging", "radius": 1},
    "averaging R=2": {"algorithm": "averaging", "radius": 2},
    "averaging R=2, filled": {"algorithm": "averaging", "radius": 2, "fill": True},
    "balance T=30": {"algorithm": "balance", "rounds": 30},
    "balance T=100": {"algorithm": "balance", "rounds": 100},
    "balance T=300": {"algorithm": "balance", "rounds": 300},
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


def leximin(instance):
    """Each party's benefit when the worst-off is served first, then the next, and so on."""
    uses, gains = instance.resources.matrix.toarray(), instance.parties.matrix.toarray()
    levels = np.full(len(gains), np.nan)
    while (free := np.isnan(levels)).any():
        matrix = np.block([[uses, np.zeros((len(uses), 1))], [-gains, free[:, None]]])
        for slack in (1e-9, 1e-7, 1e-5):  # Levels fixed earlier are only as exact as the solver.
            limits = np.concatenate([np.ones(len(uses)), -np.nan_to_num(levels) * (1 - slack)])
            if (answer := linprog([0] * uses.shape[1] + [-1], matrix, limits)).success:
                break
        levels[free & (answer.ineqlin.marginals[len(uses) :] < -1e-7)] = -answer.fun
    return levels


def leximin_table():
    row("Family", "Median party", "Parties within 5%", "Worst party", "If all were held to ω")
    print("|---" * 5 + "|")
    for family in (generate.sensors, generate.isp, generate.grid, generate.random):
        reached, held = [], []
        for seed in range(20):
            instance = family(seed=seed)
            ideal = leximin(instance)
            reached.extend(list(instance.benefits(fairmesh.solve(instance).x).values()) / ideal)
            held.extend(ideal.min() / ideal)
        near = statistics.mean(float(fraction >= 0.95) for fraction in reached)
        median, flat = statistics.median(reached), statistics.median(held)
        row(family.__name__, f"{median:.3f}", f"{near:.1%}", f"{min(reached):.3f}", f"{flat:.3f}")


def main():
    given = {Path(path).stem: fairmesh.Instance.load(path) for path in sys.argv[1:]}
    families = (generate.sensors, generate.isp, generate.grid, generate.random)
    quality_table(given or {family.__name__: family() for family in families})
    print()
    leximin_table()


if __name__ == "__main__":
    main()
