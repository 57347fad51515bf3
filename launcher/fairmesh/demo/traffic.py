"""A flow of TCP from iperf3, measured where it arrives."""

import json
import math
import subprocess
import time
from pathlib import Path

from fairmesh.demo.network import Network, receiver_address
from fairmesh.demo.scenario import Flow
from fairmesh.errors import RunError, printable

SAMPLE_SECONDS = 0.5
PATIENCE_SECONDS = 20
PORT = 5201


class Transfer:
    """Its receiver listens once it is made."""

    def __init__(self, network: Network, flow: Flow, report: Path) -> None:
        self._network, self._flow, self._report = network, flow, report
        listen = f"iperf3 --server --one-off --json --port {PORT} --interval {SAMPLE_SECONDS}"
        with report.open("w") as file:
            command = [*network.inside(f"to-{flow.name}"), *listen.split()]
            self._receiver = subprocess.Popen(command, stdout=file, stderr=subprocess.DEVNULL)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not self._is_listening():
            if time.monotonic() > deadline or self._receiver.poll() is not None:
                raise RunError("iperf3 did not start listening. Check that it runs.")
            time.sleep(0.01)

    def start(self, seconds: float) -> None:
        flow = self._flow
        send = f"iperf3 --client {receiver_address(flow)} --port {PORT} --time {math.ceil(seconds)}"
        command = [*self._network.inside(flow.name), *send.split(), "-P", str(flow.connections)]
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def samples(self) -> list[tuple[float, float, float]]:
        """From and to, in seconds since its start, and the Mbit/s of data that arrived."""
        try:
            self._receiver.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            self._receiver.terminate()  # A starved flow may never say that it is done.
            self._receiver.wait(PATIENCE_SECONDS)
        report, _ = json.JSONDecoder().raw_decode(self._report.read_text() or "{}")
        if not report.get("intervals"):
            cause = printable(report.get("error", "it wrote nothing"))
            raise RunError(f"iperf3 measured nothing of {self._flow.name}: {cause}.")
        sums = (interval["sum"] for interval in report["intervals"])
        return [(each["start"], each["end"], each["bits_per_second"] / 1e6) for each in sums]

    def _is_listening(self) -> bool:
        tables = Path(f"/proc/{self._receiver.pid}/net")
        own = (tables.parent / "comm").read_text().strip() == "iperf3"  # No longer `ip`.
        return own and any(f":{PORT:04X} " in table.read_text() for table in tables.glob("tcp*"))
