"""What an instance looks like to a local algorithm, so that a radius can be chosen in advance."""

from dataclasses import dataclass

import numpy as np

from fairmesh.algorithms import require_suited
from fairmesh.errors import require_count
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance
from fairmesh.progress import Progress, silent
from fairmesh_protocol.algorithms import Averaging
from fairmesh_protocol.limits import RADIUS_MAX
from fairmesh_protocol.rounds import rounds_in_run


@dataclass(frozen=True)
class RadiusStats:
    radius: int
    rounds: int
    mean_ball: float
    largest_ball: int
    growth: float  # γ(R)
    theorem_ratio: float | None  # γ(R − 1)·γ(R), which does not hold for oblivious agents.
    guaranteed_ratio: float  # What the checker holds averaging to. It is never larger.


@dataclass(frozen=True)
class Inspection:
    agents: int
    resources: int
    parties: int
    limits: int
    stopped_agents: int
    neighbour_pairs: int
    agents_per_resource: int  # The four degree bounds. A limit counts as a resource.
    agents_per_party: int
    resources_per_agent: int
    parties_per_agent: int
    growth_at_zero: float  # γ(0)
    radii: list[RadiusStats]


def inspect(
    instance: Instance, radius_max: int, oblivious: bool = False, progress: Progress = silent
) -> Inspection:
    """Radii stop early once the balls do, since a larger one would change nothing."""
    require_count("the largest radius", radius_max, 1, RADIUS_MAX)
    require_suited(Averaging(1, oblivious=oblivious), instance)
    graph = Hypergraph(instance, oblivious)
    balls = graph.balls(1, progress)
    neighbour_pairs = int((balls.sizes - 1).sum()) // 2
    growths = [float(balls.sizes.max())]
    radii = []
    for radius in range(1, radius_max + 1):
        larger = graph.balls(radius + 1, progress)
        growths.append(float((larger.sizes / balls.sizes).max()))
        radii.append(
            RadiusStats(
                radius=radius,
                rounds=rounds_in_run(Averaging(radius)),
                mean_ball=float(balls.sizes.mean()),
                largest_ball=int(balls.sizes.max()),
                growth=growths[-1],
                theorem_ratio=None if oblivious else growths[-2] * growths[-1],
                guaranteed_ratio=float(1 / balls.guarantees.min(initial=1)),
            )
        )
        if growths[-1] == 1:
            break
        balls = larger
    resources, parties = instance.program.resources.members, instance.program.parties.members
    return Inspection(
        agents=len(instance.agents),
        resources=len(instance.resources.names),
        parties=len(instance.parties.names),
        limits=len(instance.parties.limited_rows),
        stopped_agents=int(instance.program.stopped.sum()),
        neighbour_pairs=neighbour_pairs,
        agents_per_resource=int(resources.sizes.max(initial=0)),
        agents_per_party=int(parties.sizes.max(initial=0)),
        resources_per_agent=int(np.bincount(resources.items).max(initial=0)),
        parties_per_agent=int(np.bincount(parties.items).max(initial=0)),
        growth_at_zero=growths[0],
        radii=radii,
    )
