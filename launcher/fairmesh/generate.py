"""Seeded families of instances. The same arguments always give the same instance."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from random import Random
from typing import Any

import numpy as np

from fairmesh.errors import InputError, require_count
from fairmesh.problem.instance import Instance
from fairmesh.reading.documents import as_float, describe

__all__ = ["grid", "isp", "random", "sensors"]

AGENTS_MAX = 2_000_000
DEGREE_MAX = 1_000
SPREAD_MAX = 1e30


class _InstanceBuilder:
    """An instance under construction. Python's Random is used since its streams are stable."""

    def __init__(self, seed: int, spread: float) -> None:
        require_count("the seed", seed, 0, 2**64)
        if not 1 <= as_float(spread) <= SPREAD_MAX:
            raise InputError(f"the spread is {describe(spread)}. Use 1 to {SPREAD_MAX:g}.")
        self.random, self._spread = Random(int(seed)), spread
        self.resources: dict[str, dict[str, Any]] = defaultdict(lambda: {"agents": {}})
        self.parties: dict[str, dict[str, Any]] = defaultdict(lambda: {"agents": {}})
        self.positions: dict[str, Sequence[float]] = {}

    def factor(self) -> float:
        """A factor around 1, log-uniform, whose extremes differ by the spread."""
        return float(self._spread ** (self.random.random() - 0.5))

    def point(self, side: float) -> tuple[float, float]:
        return side * self.random.random(), side * self.random.random()

    def build(self) -> Instance:
        return Instance(self.resources, self.parties, self.positions)


def grid(
    shape: Sequence[int] = (10, 10), *, torus: bool = False, spread: float = 3, seed: int = 0
) -> Instance:
    """Agents on a grid of any dimension, whose edges are resources and parties in turn.

    The edges that lead up from a point are resources if its coordinates have an even sum, and
    parties otherwise. An agent that this leaves without a resource gets one of its own.
    """
    require_count("the number of dimensions", len(shape), 1, 20)
    for side in shape:
        require_count(
            "each side of the grid", side, 3 if torus or len(shape) == 1 else 2, AGENTS_MAX
        )
    require_count("the number of agents", math.prod(shape), 1, AGENTS_MAX)
    builder = _InstanceBuilder(seed, spread)
    names = {at: "v" + "_".join(map(str, at)) for at in itertools.product(*map(range, shape))}
    unlimited = dict.fromkeys(names.values())
    for at, agent in names.items():
        builder.positions[agent] = (*at, 0)[: max(len(shape), 2)]
        for axis, side in enumerate(shape):
            if torus or at[axis] + 1 < side:
                other = names[(*at[:axis], (at[axis] + 1) % side, *at[axis + 1 :])]
                rows = builder.parties if sum(at) % 2 else builder.resources
                members = {agent: builder.factor(), other: builder.factor()}
                rows[f"e{agent[1:]}_{axis}"]["agents"] = members
                if rows is builder.resources:
                    unlimited.pop(agent, None)
                    unlimited.pop(other, None)
    for agent in unlimited:
        builder.resources[f"own{agent[1:]}"]["agents"][agent] = builder.factor()
    return builder.build()


def sensors(
    sensors: int = 40,
    *,
    relays: int | None = None,
    areas: int | None = None,
    links: int = 2,
    spread: float = 1,
    seed: int = 0,
) -> Instance:
    """The two-tier sensor network of the paper's section 2, scattered over a square.

    An agent is the radio link from a sensor to one of its `links` nearest relays. It drains both
    batteries, the sensor's more with distance. An area is watched by its three nearest sensors.
    """
    require_count("the number of sensors", sensors, 1, AGENTS_MAX)
    relays = max(sensors // 3, 1) if relays is None else relays
    areas = max(sensors // 2, 1) if areas is None else areas
    require_count("the number of relays", relays, 1, AGENTS_MAX)
    require_count("the number of areas", areas, 1, AGENTS_MAX)
    require_count("the number of links", links, 1, min(DEGREE_MAX, AGENTS_MAX // sensors))
    builder = _InstanceBuilder(seed, spread)
    side = math.sqrt(relays)  # One relay to a unit of area keeps radio costs the same at any size.
    sensor_at, relay_at, area_at = (
        [builder.point(side) for _ in range(count)] for count in (sensors, relays, areas)
    )
    links_of: dict[int, list[str]] = defaultdict(list)
    for sensor, nearest in enumerate(_nearest(sensor_at, relay_at, links)):
        for relay in nearest:
            agent, ends = f"s{sensor}-t{relay}", (sensor_at[sensor], relay_at[relay])
            links_of[sensor].append(agent)
            radio_cost = 1 + math.dist(*ends) ** 2
            builder.resources[f"sensor{sensor}"]["agents"][agent] = radio_cost * builder.factor()
            builder.resources[f"relay{relay}"]["agents"][agent] = builder.factor()
            builder.positions[agent] = [(a + b) / 2 for a, b in zip(*ends, strict=True)]
    for area, watchers in enumerate(_nearest(area_at, sensor_at, 3)):
        agents = [agent for sensor in watchers for agent in links_of[sensor]]
        builder.parties[f"area{area}"]["agents"] = dict.fromkeys(agents, 1)
    return builder.build()


def isp(
    customers: int = 20,
    *,
    routers: int | None = None,
    links: int = 2,
    spread: float = 4,
    seed: int = 0,
) -> Instance:
    """The provider's network of the paper's section 2: customers, last-mile links and routers.

    Each customer has `links` last-mile links, and each link reaches the two access routers that
    are nearest to its end. An agent is the traffic on one link through one router.
    """
    require_count("the number of customers", customers, 1, AGENTS_MAX // 2)
    routers = max(customers // 3, 1) if routers is None else routers
    require_count("the number of routers", routers, 1, AGENTS_MAX)
    require_count("the number of links", links, 1, min(DEGREE_MAX, AGENTS_MAX // 2 // customers))
    builder = _InstanceBuilder(seed, spread)
    side = math.sqrt(routers)
    router_at = [builder.point(side) for _ in range(routers)]
    end_at = []
    for customer in range(customers):
        x, y = builder.point(side)
        end_at += [(x + dx - 0.5, y + dy - 0.5) for dx, dy in map(builder.point, [1] * links)]
        builder.parties[f"customer{customer}"]["demand"] = 100 * builder.factor()
    for end, nearest in enumerate(_nearest(end_at, router_at, 2)):
        customer, link = divmod(end, links)
        last_mile = builder.resources[f"link{customer}.{link}"]
        last_mile["capacity"] = 100 * builder.factor()
        for router in nearest:
            agent = f"c{customer}.{link}-r{router}"
            if f"router{router}" not in builder.resources:
                builder.resources[f"router{router}"]["capacity"] = 400 * builder.factor()
            customer_row = builder.parties[f"customer{customer}"]
            for row in (last_mile, builder.resources[f"router{router}"], customer_row):
                row["agents"][agent] = 1
            ends = zip(end_at[end], router_at[router], strict=True)
            builder.positions[agent] = [(a + b) / 2 for a, b in ends]
    return builder.build()


def random(
    agents: int = 100,
    *,
    resource_size: int = 4,
    party_size: int = 4,
    resources_per_agent: int = 2,
    parties_per_agent: int = 2,
    spread: float = 10,
    seed: int = 0,
) -> Instance:
    """A random hypergraph within the four degree bounds. Its balls grow as fast as they can."""
    require_count("the number of agents", agents, 1, AGENTS_MAX)
    builder = _InstanceBuilder(seed, spread)
    for rows, prefix, noun, size, layers in (
        (builder.resources, "r", "resource", resource_size, resources_per_agent),
        (builder.parties, "k", "party", party_size, parties_per_agent),
    ):
        require_count(f"the {noun} size", size, 1, DEGREE_MAX)
        layers_max = min(DEGREE_MAX, 5 * AGENTS_MAX // agents)
        require_count(f"each agent's {noun} count", layers, 1, layers_max)
        for _ in range(layers):
            order = sorted(range(agents), key=lambda _: builder.random.random())
            for start in range(0, agents, size):
                members = {f"v{agent}": builder.factor() for agent in order[start : start + size]}
                rows[f"{prefix}{len(rows)}"] = {"agents": members}
    return builder.build()


def _nearest(
    points: Sequence[Sequence[float]], targets: Sequence[Sequence[float]], count: int
) -> list[list[int]]:
    from scipy.spatial import KDTree

    ranks = list(range(1, min(count, len(targets)) + 1))
    _, nearest = KDTree(np.array(targets)).query(np.array(points), ranks)
    return np.asarray(nearest).tolist()  # type: ignore[no-any-return]
