"""docs/protocol.md is enough: an agent written from it takes part in a run over TCP."""

import socket

import pytest
import trio

import fairmesh
from fairmesh import Instance
from fairmesh_protocol.algorithms import Averaging
from fairmesh_protocol.handshake import Credentials
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.network import Address, Tcp
from support.lockstep import lone_blocks
from support.loops import start_loops
from support.plain_agent import PlainAgent, Wire

CREDENTIALS = Credentials(b"r" * 16, b"s" * 32)
RADIUS = 2


def star(demand):
    """Agent a is the hub. Every local LP has one optimum, so any solver finds the same."""
    rows = {"hub": "abc", "spur": "ad", "tail": "de", "tip": "ef"}
    return Instance(
        {name: {"agents": dict.fromkeys(members, 1)} for name, members in rows.items()},
        {v: {"demand": demand if v == "a" else 1, "agents": {v: 1}} for v in "abcdef"},
    )


def call_neighbours(address):
    wires = {peer: Wire(socket.create_connection(address, timeout=30)) for peer in (1, 2, 3)}
    for peer, wire in wires.items():
        wire.call(CREDENTIALS.run, CREDENTIALS.secret, 0, peer)
    return wires


@pytest.mark.parametrize("demand", [0.2, 5], ids=["it gives", "it takes"])
async def test_agent_written_from_the_document_agrees_with_ours(demand):
    instance, endpoint = star(demand), Endpoint(CREDENTIALS, Tcp())

    async def compute(work):
        await trio.to_thread.run_sync(work.task)

    def theirs():
        edges = {0: (1.0, [0, 1, 2]), 2: (1.0, [0, 3]), 1: (1 / demand, [0])}
        return PlainAgent(0, edges, call_neighbours(address)).run(RADIUS)

    async with (
        endpoint.listening(Address("127.0.0.1", 0), 30) as address,
        trio.open_nursery() as nursery,
    ):
        addresses = dict.fromkeys(range(6), address)
        environment = Environment(endpoint, Averaging(RADIUS), 600, compute, addresses)
        loops = start_loops(lone_blocks(instance)[1:], environment, nursery)
        value = await trio.to_thread.run_sync(theirs)

    outcomes = [loop.outcome for loop in loops]
    assert not any(outcome.losses for outcome in outcomes)
    x = [value] + [o.values[0] for o in sorted(outcomes, key=lambda outcome: outcome.block)]
    expected = fairmesh.solve(instance, "averaging", radius=RADIUS).x
    assert x == pytest.approx(list(expected.values()), rel=1e-6)
