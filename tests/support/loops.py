"""Agent loops for a run, with no launcher."""

from fairmesh_runtime.agent.journal import Journal
from fairmesh_runtime.agent.loop import AgentLoop


def start_loops(blocks, environment, nursery):
    loops = [AgentLoop(block, environment, Journal()) for block in blocks]
    for loop in loops:
        loop.peers.accept_new()
        loop.go()
        nursery.start_soon(loop.run)
    return loops
