"""A flow of TCP from iperf3, measured where it arrives."""

import re
import subprocess
import threading
import time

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
        self._reports: list[tuple[float, float, float, float]] = []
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
        command = [*self._network.inside(flow.name), *send.split()]
        subprocess.Popen(command, stdout=subprocess.DEVNULL)

    def samples(self, since: float) -> Samples:
        """In seconds from that reading of the monotonic clock."""
        if not (reports := list(self._reports)):
            raise RunError(f"iperf3 measured nothing of {self._flow.name}. Check that it runs.")
        began = min(heard - end for heard, _, end, _ in reports) - since
        return [(began + start, began + end, rate) for _, start, end, rate in reports]

    def _follow(self) -> None:
        for line in self._receiver.stdout or ():
            self._listening.set()
            found = _REPORT.match(line)
            if found and (found[1] == "SUM" or self._flow.connections == 1):
                start, end, kilobits = map(float, found.groups()[1:])
                self._reports.append((time.monotonic(), start, end, kilobits / 1000))
