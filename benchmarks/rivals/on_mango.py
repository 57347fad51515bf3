"""mango-agents, with a process and a TCP container for each agent.

Usage: on_mango.py AGENTS ROUNDS [START]. Prints the CPU seconds that the rounds took.
START is how multiprocessing makes processes: "spawn" gives fresh ones, as separate programs are.
"""

import asyncio
import multiprocessing
import socket
import sys
import time
from collections import defaultdict
from contextlib import ExitStack

import mango
from exchange import blend, neighbours


class Listener(mango.Agent):
    def __init__(self):
        super().__init__()
        self.heard, self.complete = defaultdict(list), defaultdict(asyncio.Event)

    def handle_message(self, content, meta):
        number, value = content
        self.heard[number].append(value)
        if len(self.heard[number]) == 4:
            self.complete[number].set()


async def play(index, ports, rounds, barrier, seconds):
    container = mango.create_tcp_container(("127.0.0.1", ports[index]))
    agent, value = container.register(Listener(), "agent"), float(index)
    near = [mango.addr(("127.0.0.1", ports[n]), "agent") for n in neighbours(index, len(ports))]
    async with mango.activate(container):
        await asyncio.to_thread(barrier.wait, 300)
        started = time.process_time()
        for number in range(rounds):
            for address in near:
                await agent.send_message([number, value], address)
            await agent.complete[number].wait()
            del agent.complete[number]
            value = blend(value, agent.heard.pop(number))
        seconds[index] = time.process_time() - started
        await asyncio.to_thread(barrier.wait, 300)


def child(*arguments):
    asyncio.run(play(*arguments))


def main(count, rounds, start="fork"):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        ports = [each.getsockname()[1] for each in held]
    context = multiprocessing.get_context(start)
    shared = (ports, rounds, context.Barrier(count), seconds := context.Array("d", count))
    children = [context.Process(target=child, args=(n, *shared)) for n in range(count)]
    for each in children:
        each.start()
    for each in children:
        each.join()
    assert not any(each.exitcode for each in children)
    print(sum(seconds))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:])
