"""A local algorithm of your own. Try it with:

fairmesh run examples/valley.json --algorithm examples/nudge.py:nudge
"""


def nudge(agent, rounds=20):
    """Grow while your worst-off party is poor, and shrink while your fullest resource is full."""
    value = agent.safe_value if agent.parties else 0.0
    for _ in range(rounds):
        mine = {
            "uses": {name: row.coefficient * value for name, row in agent.resources.items()},
            "gives": {name: row.coefficient * value for name, row in agent.parties.items()},
        }
        received = yield mine  # One round: send this to every neighbour, and receive theirs.
        if value:
            reports = [mine, *received.values()]
            load = max(sum(r["uses"].get(name, 0) for r in reports) for name in agent.resources)
            benefit = min(sum(r["gives"].get(name, 0) for r in reports) for name in agent.parties)
            fitting = value / load
            value /= (load * benefit) ** 0.5
    return fitting if value and rounds else value
