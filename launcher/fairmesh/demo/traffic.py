"""A flow of TCP from iperf3, measured where it arrives."""

import math
import re
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

from fairmesh.demo.measurements import Samples
from fairmesh.demo.network import Network, receiver_address
from fairmesh.demo.scenario import Flow
from fairmesh.errors import RunError

SAMPLE_SECONDS = 0.5
START_SECONDS = 20
_REPORT = re.compile(r"\[ *(\w+)\] +([\d.]+)-([\d.]+) +sec .* ([\d.]+) Kbits/sec")


class Transfer:
    """Its receiver listens once it is made."""

    def __init__(self, network: Network, flow: Flow) -> None:
        self._network, self._flow = network, flow
        self._listening = threading.Event()
        self._reports: Samples = []
        self._began = math.inf  # On the monotonic clock.
        # Its JSON comes only at the end, and places the start to no better than a second.
        listen = f"iperf3 --server --one-off --forceflush --format k --interval {SAMPLE_SECONDS}"
        command = [*network.inside(f"to-{flow.name}"), *listen.split()]
        self._receiver = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        threading.Thread(target=self._follow, daemon=True).start()
        if not self._listening.wait(START_SECONDS):
            raise RunError("iperf3 did not start listening. Check that it runs.")

    def start(self) -> None:
        """It goes on until the demo ends."""
        flow = self._flow
        send = f"iperf3 --client {receiver_address(flow)} --time 0 --parallel {flow.connections}"
        command = [*self._network.inside(flow.name), *send.split(), "-C", _congestion_control()]
        subprocess.Popen(command, stdout=subprocess.DEVNULL)

    def samples(self, since: float) -> Samples:
        """In seconds from that reading of the monotonic clock."""
        if not (reports := list(self._reports)):
            raise RunError(f"iperf3 measured nothing of {self._flow.name}. Check that it runs.")
        began = self._began - since
        return [(began + start, began + end, rate) for start, end, rate in reports]

    def _follow(self) -> None:
        for line in self._receiver.stdout or ():
            self._listening.set()
            if found := _REPORT.match(line):
                start, end, kilobits = map(float, found.groups()[1:])
                self._began = min(self._began, time.monotonic() - end)
                if found[1] == "SUM" or self._flow.connections == 1:
                    self._reports.append((start, end, kilobits / 1000))


def _congestion_control() -> str:
    """Not the machine's default, which may be BBR: that all but pauses every ten seconds."""
    with suppress(OSError):
        if "cubic" in Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text():
            return "cubic"
    return "reno"
