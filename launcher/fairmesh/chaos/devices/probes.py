"""What an operator may do to devices in a calm, and what must follow. All run again afterwards."""

from itertools import permutations
from random import Random

import trio

from fairmesh.chaos.devices.operator import Operator, shared_rows
from fairmesh.chaos.probes import CAPACITY, add_resource
from fairmesh.chaos.random_patches import Patch, join
from fairmesh.chaos.schedules import BRIEF
from fairmesh.errors import RunError, quote

YEAR_SECONDS = 3e7
GAIN_MIN = 1.2  # Where one of three agents falls idle, the even share of the others grows by 1.5.


async def kill_a_neighbour(operator: Operator, rng: Random) -> bool:
    """The survivor of two has no rival, so it must keep what it holds."""
    sites = rng.sample(sorted(operator.lines), min(2, len(operator.lines)))
    if len(sites) < 2 or not (agents := await add_resource(operator, "pair", sites, [9, 1])):
        return False
    held, since = operator.limiters.values[agents[0]], len(operator.limiters.calls)
    await operator.kill(sites[1])
    await operator.settle_without(sites[1])
    if (least := min(operator.limiters.given(agents[0], since), default=held)) < 0.99 * held:
        raise RunError(f"when its neighbour died, an agent fell from {held:.3g} to {least:.3g}")
    await operator.start(sites[1])
    return True


async def fall_idle_beside_a_dead_device(operator: Operator, rng: Random) -> bool:
    """The living must get the idle party's share."""
    dead, *living = rng.sample(sorted(operator.lines), len(operator.lines))
    sites = [living[0], living[-1], dead] if living else []
    if not (sites and (agents := await add_resource(operator, "trio", sites, [1, 1, 1]))):
        return False
    await operator.kill(dead)
    await operator.settle_without(dead)
    before = operator.limiters.values[agents[0]]
    await operator.patch(sites[1], {"parties": {agents[1]: {"demand": 0}}})
    await operator.settle_without(dead)
    if (after := operator.limiters.values[agents[0]]) < GAIN_MIN * before:
        raise RunError(
            f"beside a dead device, an idle party's share stayed stranded: {before:.3g} became "
            f"{after:.3g}"
        )
    await operator.start(dead)
    return True


async def patch_beside_a_full_disk(operator: Operator, rng: Random) -> bool:
    """The device that cannot save the patch must not say ok, and the others must settle."""
    if not (found := _draw_shared_resource(operator, rng)):
        return False
    full, other, name = found
    operator.set_disk_full(full, True)
    await operator.patch(other, _rescale(operator, other, name, rng.uniform(0.5, 2)))
    await operator.wait_for_lines(
        "a device with a full disk still said ok, or the others had not settled",
        lambda device, line: line["status"] != "ok" if device == full else line["settled"],
    )
    operator.set_disk_full(full, False)
    return True


async def patch_after_a_wrong_clock(operator: Operator, rng: Random) -> bool:
    """Once the clocks are right again, the later of two concurrent patches must count."""
    if not (found := _draw_shared_resource(operator, rng)):
        return False
    earlier, later, name = found
    await operator.kill(earlier)
    await operator.start(earlier, clock_error=YEAR_SECONDS)
    await operator.patch(earlier, _rescale(operator, earlier, name, 1.1))
    await operator.settle()
    await operator.kill(earlier)
    await operator.kill(later)
    await operator.start(earlier)
    for _ in range(2):
        await operator.patch(earlier, _rescale(operator, earlier, name, 2))
    await operator.kill(earlier)
    await trio.sleep(BRIEF * operator.patience)
    await operator.start(later)
    await operator.patch(later, last := _rescale(operator, later, name, 0.3))
    await operator.start(earlier)
    await operator.settle()
    if operator.lines[later]["resources"][name]["capacity"] != last["resources"][name]["capacity"]:
        raise RunError(f"after a wrong clock, an earlier patch to {quote(name)} beat a later one")
    return True


async def make_one_resource_twice(operator: Operator, rng: Random) -> bool:
    """Two devices that can reach each other may refuse it, but may not each take all of it."""

    async def make(device: int, delay: float) -> None:
        await trio.sleep(delay)
        patch = join(f"twin-{device}", {"twin": 1})
        patch["resources"]["twin"]["capacity"] = CAPACITY
        await operator.patch(device, patch)

    async with trio.open_nursery() as both:
        for device in rng.sample(sorted(operator.lines), min(2, len(operator.lines))):
            both.start_soon(make, device, operator.patience * rng.choice([0, 0, 0.003, 0.1]))
    return len(operator.lines) > 1


async def retire_an_agent(operator: Operator, rng: Random) -> bool:
    """Its device is dead in most schedules, and comes back."""
    lines = dict(sorted(operator.lines.items()))
    choices = [
        (agent, home, device)
        for device, line in lines.items()
        for row in line["resources"].values()
        for agent in row["agents"]
        for home in lines
        if agent in lines[home]["x"]
    ]
    if not choices:
        return False
    agent, home, device = rng.choice(choices)
    if home == device or rng.random() < 0.3:
        return await operator.patch(device, {"retire": [agent]})
    await operator.kill(home)
    if rng.random() < 0.5:
        operator.damage_journal(home, rng)
    # Its limiter may stay open only if it is back within a patience, which no process promises.
    if written_off := not operator.simulation or rng.random() < 0.6:
        operator.history.close_limiter(lines[home]["device"], agent)
    await operator.patch(device, {"retire": [agent]})
    if written_off:
        await operator.wait_for_lines(
            "the devices had not settled after a retirement", lambda _, line: line["settled"]
        )
    await operator.start(home)
    return True


async def start_afresh(operator: Operator, rng: Random) -> bool:
    """One device or all of them, with --fresh."""
    devices = rng.sample(sorted(operator.lines), rng.choice([1, len(operator.lines)]))
    for device in devices:
        await operator.kill(device)
    for device in devices:
        await operator.start(device, fresh=True)
        await trio.sleep(operator.patience * rng.choice([0, BRIEF]))
    return True


async def lose_a_folder(operator: Operator, rng: Random) -> bool:
    """The device starts with --fresh, in half of the schedules while all the others are down."""
    device, *others = rng.sample(sorted(operator.lines), rng.choice([1, len(operator.lines)]))
    for each in (device, *others):
        await operator.kill(each)
    operator.fleet.lose_folder(device)
    for agent in operator.lines[device]["x"]:
        if operator.homes.get(agent) != device:  # No record of it is left on the device.
            operator.history.close_limiter(operator.files[device].device, agent)
    await operator.start(device, fresh=True)
    await trio.sleep(operator.patience * rng.choice([0, BRIEF, 1.5]))
    for each in others:
        await operator.start(each)
    return True


def _draw_shared_resource(operator: Operator, rng: Random) -> tuple[int, int, str] | None:
    """Two devices, and a resource that both are in."""
    lines = operator.lines
    pairs = permutations(sorted(lines), 2)
    choices = [(a, b, name) for a, b in pairs for name in shared_rows(lines[a], lines[b])]
    return rng.choice(choices) if choices else None


def _rescale(operator: Operator, device: int, name: str, factor: float) -> Patch:
    capacity = operator.lines[device]["resources"][name]["capacity"] or 1.0
    return {"resources": {name: {"capacity": capacity * factor}}}
