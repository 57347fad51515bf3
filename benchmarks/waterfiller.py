"""A central adaptive waterfiller, the baseline for fairness.

The idea is from Soroush (Namyar et al., NSDI 2024). Water-filling is exact if each party has one
path. So fix how each party splits its traffic, fill, and then split as the filling turned out.
"""

import numpy as np

from fairmesh_protocol.arrays import group_minima, group_sums

PASSES = 100  # More gain little.
FLOOR = 1e-6  # Of an even split. A path that has fallen out of use can then return.


def waterfill(instance, passes=PASSES):
    """The agents' values. Demands are the weights, and each limit is one more resource."""
    program = instance.program
    uses, gains, width = program.resources.triplets, program.parties.triplets, len(program.agents)
    # At first each agent gives an even part of a benefit of 1.
    even = 1 / (gains.values * program.parties.members.sizes[gains.rows])
    rates = np.nan_to_num(group_minima(gains.columns, even, width), posinf=0)
    least = FLOOR * rates
    for _ in range(passes):
        x = rates * _levels(uses, rates)
        # An agent that serves several parties follows the worst-off of them.
        benefits = group_minima(gains.columns, gains.times(x)[gains.rows], width)
        rates = np.maximum(x / benefits.clip(1e-300), least)
    return x / max(uses.times(x).max(initial=0), 1)


def _levels(uses, rates):
    """All values rise at their rates, and each stops at the level at which a resource is full.

    A resource fills as soon as none of its agents would stop earlier, so many fill in one step.
    """
    count, levels = len(uses.ids), np.zeros(len(rates))
    room, flows = np.ones(count), uses.values * rates[uses.columns]
    rows, agents, flows = uses.rows[flows > 0], uses.columns[flows > 0], flows[flows > 0]
    while len(rows):
        fills_at = room[rows] / group_sums(rows, flows, count)[rows]
        stops_at = group_minima(agents, fills_at, len(rates))[agents]
        filled = group_minima(rows, stops_at, count)[rows] >= fills_at
        stopped = np.zeros(len(rates), bool)
        stopped[agents[filled]] = True
        done = stopped[agents]
        levels[agents[done]] = stops_at[done]
        room = (room - group_sums(rows[done], (flows * stops_at)[done], count)).clip(0)
        rows, agents, flows = rows[~done], agents[~done], flows[~done]
    return levels
