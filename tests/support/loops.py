"""Agent loops for a run, with no launcher."""

from fairmesh_protocol.holdings import LocalInput
from fairmesh_protocol.messages import Epoch
from fairmesh_runtime.agent.journal import Journal
from fairmesh_runtime.agent.loop import AgentLoop


def start_loops(blocks, environment, nursery):
    loops = [AgentLoop(LocalInput.for_run(block), environment, Journal()) for block in blocks]
    for loop in loops:
        loop.peers.accept_new()
        loop.go(Epoch(1, cold=True))
        nursery.start_soon(loop.run)
    return loops
