"""The demo itself. It runs as the first process of its own namespaces, and all ends with it."""

import os
import sys
import time
from pathlib import Path

import msgspec

from fairmesh.demo.devices import Devices
from fairmesh.demo.measurements import Measurements
from fairmesh.demo.network import Network, run
from fairmesh.demo.scenario import FLOWS, HEADROOM, PHASES, Phase
from fairmesh.demo.traffic import SAMPLE_SECONDS, Transfer
from fairmesh.errors import FairmeshError

FOLDER = Path("/run")  # Where `ip netns` keeps its names.


def measure(phase_seconds: float) -> Measurements:
    """Two copies of the network carry the same traffic at the same time. One has no fairmesh."""
    run("mount", "-t", "tmpfs", "-o", "mode=700", "fairmesh-demo", str(FOLDER))
    _say("Building two networks, and starting four devices in one of them.")
    networks = {name: Network(name) for name in ("shaped", "plain")}
    devices = Devices(networks["shaped"], FOLDER)
    transfers = {
        name: {f.name: Transfer(network, f) for f in FLOWS} for name, network in networks.items()
    }
    _enter(PHASES[0], Phase("", {}), list(networks.values()), None)
    devices.wait_settled()
    started, boundaries = time.monotonic(), [0.0]
    for flows in transfers.values():
        for transfer in flows.values():
            transfer.start()
    for number, phase in enumerate(PHASES):
        _say(f"{boundaries[-1]:3.0f} s: {phase.title}")
        if number:
            _enter(phase, PHASES[number - 1], list(networks.values()), devices)
        boundaries.append(phase_seconds * (number + 1))
        time.sleep(max(started + boundaries[-1] - time.monotonic(), 0))
        devices.require_running()
    time.sleep(2 * SAMPLE_SECONDS)  # For the last reports.
    values = {
        name: [(at - started, value) for at, value in steps if at - started < boundaries[-1]]
        for name, steps in devices.values.items()
    }
    shaped, plain = (
        {n: each.samples(started) for n, each in flows.items()} for flows in transfers.values()
    )
    return Measurements(boundaries, values, shaped, plain)


def _enter(phase: Phase, last: Phase, networks: list[Network], devices: Devices | None) -> None:
    for link, megabits in phase.capacities.items() - last.capacities.items():
        for network in networks:
            network.set_capacity(link, megabits * HEADROOM)
        if devices:
            devices.set_capacity(link, megabits)
    if devices and last.dead:
        devices.start(last.dead)
    if devices and phase.dead:
        devices.kill(phase.dead)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def main() -> None:
    if os.getpid() != 1:
        sys.exit("Run `fairmesh demo`, which gives this namespaces of its own.")
    try:
        sys.stdout.buffer.write(msgspec.json.encode(measure(float(sys.argv[1]))))
    except FairmeshError as error:
        print(error)
        sys.exit(1)


if __name__ == "__main__":
    main()
