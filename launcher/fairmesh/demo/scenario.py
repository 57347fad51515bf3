"""The demo's network, its flows, and what befalls them.

long, short              small, greedy
     |                         |
[router 0] ==== west ==== [router 1] ==== east ==== [router 2]
                               |                         |
                       short's receiver         the other receivers
"""

from typing import Any, NamedTuple

LINKS = ("west", "east")  # Link i joins router i to router i + 1.
# A link is this much faster than its capacity in the instance. On one that is exactly full a queue
# never drains, and each of the agents' rounds would wait in it.
HEADROOM = 1.05


class Flow(NamedTuple):
    """Each is an agent, a party and a device."""

    name: str
    first: int  # The router of its sender,
    last: int  # and of its receiver.
    connections: int  # Left to TCP, whoever opens more gets more.

    @property
    def links(self) -> tuple[str, ...]:
        return LINKS[self.first : self.last]


class Phase(NamedTuple):
    title: str
    capacities: dict[str, float]  # In Mbit/s.
    dead: str | None = None  # A device.


FLOWS = (
    Flow("long", 0, 2, 1),
    Flow("short", 0, 1, 4),
    Flow("small", 1, 2, 1),
    Flow("greedy", 1, 2, 8),
)
PHASES = (
    Phase("start", {"west": 40, "east": 90}),
    Phase("west is cut", {"west": 16, "east": 90}),
    Phase("a device is killed", {"west": 16, "east": 90}, dead="greedy"),
    Phase("both come back", {"west": 40, "east": 90}),
)


def instance() -> dict[str, Any]:
    resources = {
        link: {"capacity": capacity, "agents": {f.name: 1 for f in FLOWS if link in f.links}}
        for link, capacity in PHASES[0].capacities.items()
    }
    parties = {flow.name: {"agents": {flow.name: 1}} for flow in FLOWS}
    return {"version": 1, "resources": resources, "parties": parties}
