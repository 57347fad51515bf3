from random import Random

import trio

from fairmesh_protocol.algorithms import Safe
from fairmesh_protocol.handshake import Credentials
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.faults.simulator import MemoryNetwork
from fairmesh_runtime.transport import endpoint
from fairmesh_runtime.transport.network import Address
from support.cases import chain
from support.lockstep import lone_blocks
from support.loops import start_loops

PATIENCE = 10


async def test_links_that_queue_for_longer_than_the_patience_are_not_lost(
    autojump_clock, monkeypatch
):
    monkeypatch.setattr(endpoint, "CALLS_MAX", 1)
    shared = endpoint.Endpoint(Credentials(bytes(16), bytes(32)), MemoryNetwork(Random(0), 0.5))
    async with (
        shared.listening(Address("simulated", 0), PATIENCE) as address,
        trio.open_nursery() as nursery,
    ):
        environment = Environment(shared, Safe(), PATIENCE, None, dict.fromkeys(range(40), address))
        loops = start_loops(lone_blocks(chain(40)), environment, nursery)
    assert trio.current_time() > 2 * PATIENCE
    assert [loop.outcome.losses for loop in loops] == [[]] * 40
