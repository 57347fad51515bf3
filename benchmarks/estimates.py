"""How near `estimate` comes to the optimum with its default flags, for docs/estimate.md."""

from statistics import median

import fairmesh
from fairmesh import generate
from fairmesh.estimation.estimator import estimate

RADIUS, SAMPLES, SEEDS = 4, 100, 20
NETWORKS = {
    "Torus, 32 × 32": lambda: generate.grid((32, 32), torus=True),
    "Torus, 100 × 100": lambda: generate.grid((100, 100), torus=True),
    "Torus, 300 × 300": lambda: generate.grid((300, 300), torus=True),
    "5,000 sensors": lambda: generate.sensors(5_000),
    "50,000 sensors": lambda: generate.sensors(50_000),
    "ISP, 2,500 customers": lambda: generate.isp(2_500),
    "ISP, 25,000 customers": lambda: generate.isp(25_000),
}

if __name__ == "__main__":
    print("| Network | Agents | Visited | Lower estimate | Upper bound |")
    for name, make in NETWORKS.items():
        instance = make()
        optimum = fairmesh.solve(instance, algorithm="exact", exact=False).omega
        found = [estimate(instance, RADIUS, SAMPLES, seed) for seed in range(SEEDS)]
        cells = [name, f"{len(instance.agents):,}"]
        cells.append(f"{median(each.agents_visited for each in found):,.0f}")
        for figure in ("lower_estimate", "upper_bound"):
            ratios = [getattr(each, figure) / optimum for each in found]
            cells.append(f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
        print("|", " | ".join(cells), "|", flush=True)
