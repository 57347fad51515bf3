"""A serving device beside each sender, started as a user would start it."""

import json
import subprocess
import sys
import threading
import time
from pathlib import Path

from fairmesh.demo import scenario
from fairmesh.demo.network import INTERFACE, Network, receiver_address, run, sender_address
from fairmesh.demo.scenario import FLOWS
from fairmesh.errors import RunError, printable

FAIRMESH = (sys.executable, "-P", "-m", "fairmesh")
SETTLE_SECONDS = 60
SETTINGS = ("--patience", "2", "--rounds", "200")  # Four agents need no more, and repair sooner.


class Devices:
    def __init__(self, network: Network, folder: Path) -> None:
        self._network, self._folder = network, folder
        self._processes: dict[str, subprocess.Popen[str]] = {}
        self._ready: set[str] = set()
        self.values: dict[str, list[tuple[float, float]]] = {flow.name: [] for flow in FLOWS}
        self._write_files()
        for flow in FLOWS:
            self.start(flow.name)

    def start(self, name: str) -> None:
        folder = self._folder
        flags = ("--serve", "--json", "--htb", str(folder / "traffic.toml"))
        file = f"{folder}/devices/{name}.json"
        command = (*self._network.inside(name), *FAIRMESH, "agent", file, *flags)
        with (folder / f"{name}.log").open("w") as log:
            pipe = subprocess.PIPE
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, text=True)
        self._processes[name] = process
        threading.Thread(target=self._follow, args=(name, process), daemon=True).start()

    def kill(self, name: str) -> None:
        process = self._processes.pop(name)
        process.kill()
        process.wait()

    def set_capacity(self, link: str, megabits: float) -> None:
        """The patch goes to one device that uses the link, which tells the others."""
        name = next(f.name for f in FLOWS if link in f.links and f.name in self._processes)
        patch = {"resources": {link: {"capacity": megabits}}}
        self.require_running()
        print(json.dumps(patch), file=self._processes[name].stdin, flush=True)

    def wait_settled(self) -> None:
        deadline = time.monotonic() + SETTLE_SECONDS
        while not self._ready.issuperset(self._processes):
            self.require_running()
            if time.monotonic() > deadline:
                raise RunError(f"the devices had not settled after {SETTLE_SECONDS} seconds.")
            time.sleep(0.05)

    def require_running(self) -> None:
        for name, process in self._processes.items():
            if process.poll() is not None:
                said = (self._folder / f"{name}.log").read_text().strip().rpartition("\n")[2]
                raise RunError(f"the device of {name} stopped: {printable(said)}")

    def _follow(self, name: str, process: "subprocess.Popen[str]") -> None:
        for line in process.stdout or ():
            if line.endswith("\n"):  # A kill may cut the last one short.
                state = json.loads(line)
                self.values[name].append((time.monotonic(), state["x"][name]))
                is_ready = state["settled"] and state["status"] == "ok"
                (self._ready.add if is_ready else self._ready.discard)(name)

    def _write_files(self) -> None:
        hosts, traffic = ["version = 1"], ['version = 1\nunit = "Mbit/s"']
        for flow in FLOWS:
            name, address = flow.name, sender_address(flow)
            hosts.append(f'[[host]]\nname = "{name}"\naddress = "{address}"\nagents = ["{name}"]')
            traffic.append(
                f'[agents.{name}]\ndevice = "{name}"\ninterface = "{INTERFACE}"\n'
                f'destination = "{receiver_address(flow)}"'
            )
        folder = self._folder
        (folder / "demo.json").write_text(json.dumps(scenario.instance()))
        (folder / "hosts.toml").write_text("\n".join(hosts))
        (folder / "traffic.toml").write_text("\n".join(traffic))
        split = ("split", f"{folder}/demo.json", "--hosts", f"{folder}/hosts.toml")
        run(*FAIRMESH, *split, *SETTINGS, "--out", f"{folder}/devices")
