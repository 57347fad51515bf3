"""Probes of progress and of needless harm. Each starts in a calm, and is judged by the callbacks.

Where an agent's due must be known, they add a resource of their own that nothing else uses.
"""

from collections.abc import Sequence
from itertools import count
from random import Random

import trio

from fairmesh.chaos.player import Player
from fairmesh.chaos.processes import wait_until
from fairmesh.chaos.random_patches import join, leave, usual_coefficient
from fairmesh.errors import RunError, quote
from fairmesh_protocol.algorithms.per_agent import PerAgent
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_protocol.service.epoch import EPOCH_EXTRA_ROUNDS

EPOCHS_MAX = 12  # The time in which a party must be served, in epochs of the slowest rounds.
ROUND_PATIENCES = 0.05  # Longer than a round takes, with its delay.
GAP_PATIENCES = (0.004, 0.015, 0.05)  # Between the patches of a stream. A link's delay is 0.01.
CAPACITY = 60.0
ROUNDING = 1e-9  # A smaller part of a benefit is no flow.
GUESTS = ("guest-1", "guest-2")


async def add_resource(
    player: Player, name: str, sites: Sequence[int], demands: Sequence[float]
) -> list[str]:
    """With an agent on each site. Returns those, or none if the probe cannot be made."""
    if isinstance(player.schedule.algorithm, PerAgent):  # A user's algorithm owes no one anything.
        return []
    if any(name in view["resources"] for view in player.views().values()):
        return []
    agents = [f"{name}-{number}" for number in range(len(sites))]
    for agent, site, demand in zip(agents, sites, demands, strict=True):
        patch = join(agent, {name: 1}, demand)
        if agent == agents[0]:
            patch["resources"][name]["capacity"] = CAPACITY
        if not await player.patch(site, patch):
            return []
    await player.settle()
    return agents


async def serve_despite_a_stream(player: Player, rng: Random) -> bool:
    """While guests join and leave, two newcomers in turn must each get half of an even share."""
    sites = rng.choices(sorted(player.views()), k=2)
    if not (residents := await add_resource(player, "stream", sites, [1, 1])):
        return False
    rounds = rounds_in_run(player.schedule.algorithm) + EPOCH_EXTRA_ROUNDS
    seconds = EPOCHS_MAX * rounds * ROUND_PATIENCES * player.patience
    newcomers = ["newcomer-1", "newcomer-2"]
    due = CAPACITY / len([*residents, *newcomers, *GUESTS]) / 2
    if player.simulation:
        player.simulation.has_long_solves = False  # The time of an epoch must be known.
    async with trio.open_nursery() as stream:
        pacing = trio.Lock()  # A site takes one patch at a time.
        stream.start_soon(_come_and_go, player, sites[1], rng, pacing)
        for agent in newcomers:
            await trio.sleep(ROUND_PATIENCES * player.patience)
            async with pacing:
                await player.patch(sites[0], join(agent, {"stream": 1}))
            await _require_served(player, agent, due, seconds)
        await pacing.acquire()
        stream.cancel_scope.cancel()
    return True


async def _require_served(player: Player, agent: str, due: float, seconds: float) -> None:
    values = player.limiters.values
    with trio.move_on_after(seconds) as deadline:
        await wait_until(lambda: values.get(agent, 0) >= due, GAP_PATIENCES[0] * player.patience)
    if deadline.cancelled_caught:
        raise RunError(
            f"under a stream of patches, {quote(agent)} was not served in the time of {EPOCHS_MAX} "
            f"epochs: it has {values.get(agent, 0):.3g}, and is due at least {due:.3g}"
        )


async def _come_and_go(player: Player, site: int, rng: Random, pacing: trio.Lock) -> None:
    """Guests also use the site's largest resource, so that their epochs span several blocks."""
    resources = player.views()[site]["resources"]
    largest = max(resources, key=lambda name: (name != "stream", len(resources[name]["agents"])))
    uses = {largest: usual_coefficient(resources[largest]), "stream": 1.0}
    gap, present = rng.choice(GAP_PATIENCES) * player.patience, set[str]()
    for number in count():
        guest = rng.choice(GUESTS)
        patch = leave(join(guest, uses), guest) if guest in present else join(guest, uses)
        if changes_number := number % 4 == 3:
            patch = {"resources": {"stream": {"capacity": CAPACITY * rng.uniform(1, 1.2)}}}
        async with pacing:
            if await player.patch(site, patch) and not changes_number:
                present ^= {guest}
        await trio.sleep(gap)


async def cut_during_an_epoch(player: Player, rng: Random) -> bool:
    """Two agents of one site swap their demands, and meanwhile their resource is halved."""
    site, demands = rng.choice(sorted(player.views())), [1.0, 9.0]
    if not (agents := await add_resource(player, "swap", [site, site], demands)):
        return False
    for cuts in range(1, 5):
        demands.reverse()
        swap = {agent: {"demand": demand} for agent, demand in zip(agents, demands, strict=True)}
        await player.patch(site, {"parties": swap})
        await trio.sleep(GAP_PATIENCES[0] * player.patience * rng.uniform(0, 2))
        await player.patch(site, {"resources": {"swap": {"capacity": CAPACITY / 2**cuts}}})
        await trio.sleep(4 * ROUND_PATIENCES * player.patience)
    return True


async def set_a_limit_that_is_met(player: Player, rng: Random) -> bool:
    """A party's first limit, far above what it gets, must stop none of its flows."""
    values = dict(player.limiters.values)
    choices = [
        (site, name, row)
        for site, view in sorted(player.views().items())
        for name, row in view["parties"].items()
        if row.get("limit") is None and any(map(values.get, row["agents"]))
    ]
    if not choices:
        return False
    site, name, _ = rng.choice(choices)
    gains = {
        agent: gain
        for view in player.views().values()
        for agent, gain in view["parties"].get(name, {"agents": {}})["agents"].items()
        if gain
    }
    benefit = sum(gain * values.get(agent, 0) for agent, gain in gains.items())
    since = len(player.limiters.calls)
    if not await player.patch(site, {"parties": {name: {"limit": 1000 * benefit}}}):
        return False
    await player.settle()
    for agent in sorted(gains):
        least = min(values.get(agent, 0), player.limiters.values.get(agent, 0))
        if gains[agent] * least > ROUNDING * benefit and 0 in player.limiters.given(agent, since):
            raise RunError(f"a limit that was already met stopped agent {quote(agent)}")
    return True
