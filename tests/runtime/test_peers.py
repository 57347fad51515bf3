import math
from random import Random
from unittest.mock import Mock

import trio

from fairmesh_protocol.handshake import Credentials, Ends
from fairmesh_runtime.agent.peers import Environment, Peers
from fairmesh_runtime.faults.simulator import MemoryNetwork
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.link import TICKS_OF_PATIENCE
from fairmesh_runtime.transport.network import LOOPBACK

CREDENTIALS = Credentials(b"r" * 16, b"s" * 32)
PATIENCE = 100
TICK = PATIENCE / TICKS_OF_PATIENCE


async def test_slow_peer_is_probed_once_a_tick_and_its_death_is_noticed(autojump_clock):
    network = MemoryNetwork(Random(0), 0)
    network.connect = Mock(wraps=network.connect)
    slow = Endpoint(CREDENTIALS, network)
    slow.accept_calls(Ends(1, 0), None)
    owner = Mock(id=1, peer_ids=[0], absent=set())
    environment = Environment(Endpoint(CREDENTIALS, network), None, PATIENCE, None)
    environment.meet_by = math.inf
    peers = Peers(owner, environment, None, lambda: None)
    async with peers.accepting(), trio.open_nursery() as tasks:
        async with slow.listening(LOOPBACK, PATIENCE) as environment.addresses[0]:
            await trio.sleep(1.5 * TICK)  # A quiet tick passes before the run begins.
            peers.connect(tasks)
            await trio.sleep(3 * TICK)
            assert network.connect.call_count == 3
            owner.lose.assert_not_called()
        await trio.sleep(TICK)
        assert "process has ended" in str(owner.lose.call_args.args[1])
