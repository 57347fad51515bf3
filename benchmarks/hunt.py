"""Hunt for instances on which balance falls short: random families, sizes, spreads and units.

Usage: python benchmarks/hunt.py [FIRST_SEED LAST_SEED]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from random import Random

import fairmesh
from fairmesh import generate
from fairmesh.checking.checker import find_optimum


def draw(seed):
    rng = Random(seed)
    size, between = rng.choice([2, 5, 10, 30, 100, 400, 1500]), rng.randint
    common = {"seed": seed, "spread": rng.choice([1, 2, 10, 100, 1e4, 1e4, 1e8])}
    if seed % 4 == 0:
        sizes = {"resource_size": between(1, 12), "party_size": between(1, 12)}
        counts = {"resources_per_agent": between(1, 5), "parties_per_agent": between(1, 5)}
        return generate.random(size, **sizes, **counts, **common)
    if seed % 4 == 1:
        tiers = {"areas": between(1, size), "relays": between(1, size // 3 + 1)}
        return generate.sensors(size // 2, links=between(1, 5), **tiers, **common)
    if seed % 4 == 2:
        routers = between(1, size // 6 + 1)
        return generate.isp(size // 4 + 1, routers=routers, links=between(1, 4), **common)
    dimensions = between(1, 4)
    shape = [max(3, round(size ** (1 / dimensions)) + between(0, 2)) for _ in range(dimensions)]
    return generate.grid(shape, torus=rng.random() < 0.5, **common)


def measure(seed):
    document, rng = draw(seed).to_dict(), Random(-seed)
    if rng.random() < 0.2:
        for kind, scale in (("resources", "capacity"), ("parties", "demand")):
            for row in document[kind].values():
                row[scale] *= 10 ** rng.uniform(-12, 16)
    result = fairmesh.solve(instance := fairmesh.Instance.from_dict(document), exact=False)
    optimum = find_optimum(instance, exact=True)
    return result.omega / optimum, result.upper_bound / optimum, seed


def main():
    first, last = map(int, sys.argv[1:] or (50_001, 52_000))
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(measure, range(first, last + 1), chunksize=10))
    reached, _, seed = min(found)
    for least in (0.999, 0.99):
        print(f"{sum(each[0] < least for each in found)} of {len(found)} fall below {least}")
    print(f"The worst is {reached:.4f} (seed {seed})")
    _, bound, seed = max(found, key=lambda measured: measured[1])
    loose = sum(bound > 1.02 for _, bound, _ in found)
    print(f"{loose} bounds exceed 1.02; the loosest is {bound:.3f} (seed {seed})")


if __name__ == "__main__":
    main()
