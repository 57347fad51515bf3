"""What patches cost a serving device in CPU time, and how its memory moves over many of them.

Usage: python benchmarks/device_patches.py cost [ROWS...] | memory [PATCHES]

Two real devices share one link. The first takes the patches on its standard input, and the second
hears those to the link. They run `safe`, so that the algorithm's own work does not hide the rest.
"""

import json
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import urlopen

import psutil

FAIRMESH = [sys.executable, "-m", "fairmesh"]
SMALL_PATCHES = 200
READINGS = 10
BURST = 100  # Patches that are sent before waiting for the devices.


class Device:
    def __init__(self, process, port):
        self.process, self._port = process, port

    def send(self, patches):
        self.process.stdin.writelines(json.dumps(patch) + "\n" for patch in patches)
        self.process.stdin.flush()

    def status(self):
        with urlopen(f"http://127.0.0.1:{self._port}/status?wait=60") as answer:
            return json.load(answer)

    def wait_for(self, revision):
        """Returns the revision at which it has settled."""
        while self.process.poll() is None:
            try:
                if (status := self.status())["settled"] and status["revision"] >= revision:
                    return status["revision"]
            except OSError:  # It is not listening yet.
                time.sleep(0.2)
            time.sleep(0.02)
        raise SystemExit(f"a device ended with status {self.process.returncode}")

    def apply(self, patches):
        """Returns its CPU seconds from the first of them until it has settled."""
        revision, before = self.wait_for(0), sum(self.process.cpu_times()[:2])
        self.send(patches)
        self.wait_for(revision + len(patches))
        return sum(self.process.cpu_times()[:2]) - before


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        return holder.getsockname()[1]


def instance_of(rows):
    """Besides the link, the first device has so many resources, each with one agent and party."""
    agents = [f"a{number}" for number in range(rows)]
    resources = {f"r-{agent}": {"capacity": 5, "agents": {agent: 1}} for agent in agents}
    resources["link"] = {"capacity": 10, "agents": {"a": 1, "b": 1}}
    parties = {agent: {"agents": {agent: 1}} for agent in (*agents, "a", "b")}
    return {"version": 2, "resources": resources, "parties": parties}


@contextmanager
def two_devices(rows):
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        folder, devices = Path(scratch), []
        (folder / "instance.json").write_text(json.dumps(instance_of(rows)))
        hosts = (f"{v} address=127.0.0.1 ports={free_port()} agents={v}*\n" for v in "ab")
        (folder / "hosts").write_text("".join(hosts))
        words = ["split", "instance.json", "--hosts", "hosts", "--algorithm", "safe"]
        words += ["--out", "devices"]
        subprocess.run([*FAIRMESH, *words], cwd=folder, check=True, capture_output=True)
        for name in "ab":
            words = ["agent", f"devices/{name}.json", "--serve", "--http", str(port := free_port())]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
            process = psutil.Popen([*FAIRMESH, *words], cwd=folder, text=True, **pipes)
            stack.enter_context(process)
            stack.callback(process.kill)
            devices.append(Device(process, port))
        for device in devices:
            device.wait_for(0)
        yield devices


def capacity(name, number):
    return {"resources": {name: {"capacity": 6 + number % 7}}}


def join_or_leave(number):
    """An agent and a party with new names join the link, and the next patch takes them out."""
    name, stays = f"guest{number // 2}", None if number % 2 else 1
    party = stays and {"agents": {name: 1}}
    return {"resources": {"link": {"agents": {name: stays}}}, "parties": {name: party}}


def cost(*sizes):
    print("Resources  One-row patch, ms  Patch to all, s  For each row, ms")
    for rows in sizes or (100, 1_000, 10_000):
        with two_devices(rows) as (device, _):
            small = device.apply([capacity("r-a0", n) for n in range(SMALL_PATCHES)])
            whole = {f"r-a{number}": {"capacity": 20} for number in range(rows)}
            large = device.apply([{"resources": whole}])
        each = 1000 * small / SMALL_PATCHES
        print(f"{rows:9,}  {each:17.1f}  {large:15.2f}  {1000 * large / rows:16.2f}", flush=True)


def memory(count=100_000):
    """Half of the patches set the link's capacity, and the others are joins and leaves."""
    print("  Patches  Taken, MB  Heard, MB")
    with two_devices(1) as devices:
        for sent in range(BURST, count + 1, BURST):
            patches = []
            for number in range((sent - BURST) // 2, sent // 2):
                patches += [capacity("link", number), join_or_leave(number)]
            devices[0].apply(patches)
            if sent == BURST or sent % (count // READINGS) < BURST:
                taken, heard = (device.process.memory_info().rss / 1e6 for device in devices)
                print(f"{sent:9,}  {taken:9.1f}  {heard:9.1f}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["cost"], ["memory"]):
        sys.exit(__doc__)
    {"cost": cost, "memory": memory}[sys.argv[1]](*map(int, sys.argv[2:]))
