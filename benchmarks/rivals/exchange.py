"""The exchange that every runtime plays: one float to each of four neighbours on a torus."""

import math
import os
import time


def neighbours(agent, count):
    side = math.isqrt(count)
    row, column = divmod(agent, side)
    steps = ((0, 1), (0, -1), (1, 0), (-1, 0))
    return [(row + down) % side * side + (column + across) % side for down, across in steps]


def blend(value, heard):
    return (value + sum(heard)) / (len(heard) + 1)


def exchange(agent, rounds):
    """As a user of fairmesh writes it."""
    value = agent.safe_value
    for _ in range(rounds):
        value = blend(value, (yield value).values())
    return value


def timed_exchange(agent, rounds):
    """Tells its process and the CPU seconds that this spent on the rounds, as the rivals do."""
    yield 0  # This opens the connections.
    started = time.process_time()
    value = yield from exchange(agent, rounds - 1)
    os.write(2, f"{os.getpid()} {time.process_time() - started}\n".encode())
    return value
