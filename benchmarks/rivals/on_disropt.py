"""DISROPT, with an MPI rank for each agent.

Usage: mpirun -n AGENTS python on_disropt.py ROUNDS. Prints the CPU seconds that the rounds took.
"""

import sys
import time

from disropt.agents import Agent
from exchange import blend, neighbours
from mpi4py import MPI

world = MPI.COMM_WORLD
near = neighbours(world.rank, world.size)
agent, value = Agent(in_neighbors=near, out_neighbors=near), float(world.rank)
agent.neighbors_exchange(value)  # This opens the connections.
world.Barrier()
started = time.process_time()
for _ in range(int(sys.argv[1])):
    value = blend(value, agent.neighbors_exchange(value).values())
if total := world.reduce(time.process_time() - started):
    print(total)
