"""What balance reaches after 5% of the agents crash at once, against the optimum of what remains.

Usage: python benchmarks/recovery.py INSTANCE ...
"""

import statistics
import sys

import numpy as np

import fairmesh


def optimum_of_what_remains(instance, lost):
    """Lost agents keep their even shares, and parties with no agent left drop out."""
    uses, gains = instance.resources.matrix, instance.parties.matrix
    alive = np.array([agent not in lost for agent in instance.agents])
    members = (uses != 0).astype(float)
    left = (members @ alive / members.sum(axis=1)).clip(1e-9)
    uses, gains = uses[:, alive].multiply(1 / left[:, None]), gains[:, alive]
    remains = fairmesh.Instance.from_matrices(uses, gains[gains.sum(axis=1) > 0])
    return fairmesh.solve(remains, "exact", exact=False).omega


def main():
    reached = {}
    for path in sys.argv[1:]:
        instance = fairmesh.Instance.load(path)
        for seed, number in enumerate((3, 3, 150, 150, 300, 300, 300, 300)):
            plan = [{"kind": "crash", "fraction": 0.05, "round": number, "seed": seed}]
            result = fairmesh.run(instance, workers=2, faults=plan, exact=False)
            optimum = optimum_of_what_remains(instance, result.lost)
            reached[path, number, seed] = result.surviving_omega / optimum
    worst = min(reached, key=reached.get)
    median = statistics.median(reached.values())
    print(f"{len(reached)} runs: median {median:.3f}, worst {reached[worst]:.3f} {worst}")


if __name__ == "__main__":
    main()
