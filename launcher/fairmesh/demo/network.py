"""The scenario's network, built of namespaces and veth pairs."""

import subprocess

from fairmesh.demo.scenario import FLOWS, LINKS, Flow
from fairmesh.errors import RunError, printable

COMMAND_SECONDS = 30
BURST_SECONDS = 0.04  # A link takes its senders' bursts without a queue.
INTERFACE = "eth0"  # Of each sender and receiver.


def run(*command: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True, timeout=COMMAND_SECONDS)
    if done.returncode:
        raise RunError(
            f"`{' '.join(command)}` failed: {printable(done.stderr.strip())} "
            "The demo needs a kernel with namespaces, veth, tbf, htb and u32."
        )


def sender_address(flow: Flow) -> str:
    return f"10.{flow.first}.{FLOWS.index(flow) + 1}.2"


def receiver_address(flow: Flow) -> str:
    return f"10.{flow.last}.{FLOWS.index(flow) + 101}.2"


class Network:
    """Router i has the addresses 10.i.0.0/16 behind it. Only the links between routers are slow."""

    def __init__(self, name: str) -> None:
        self._name = name
        for router in range(len(LINKS) + 1):
            self._add_node(f"r{router}")
            run(*self.inside(f"r{router}"), "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        for i, link in enumerate(LINKS):
            self._join((f"r{i}", link, f"10.99.{i}.1"), (f"r{i + 1}", link, f"10.99.{i}.2"))
            self._ip(f"r{i + 1}", f"route add default via 10.99.{i}.1")
            for beyond in range(i + 1, len(LINKS) + 1):
                self._ip(f"r{i}", f"route add 10.{beyond}.0.0/16 via 10.99.{i}.2")
        for flow in FLOWS:
            self._add_host(flow.name, flow.first, sender_address(flow))
            self._add_host(f"to-{flow.name}", flow.last, receiver_address(flow))

    def inside(self, node: str) -> list[str]:
        """What to put before a command to run it there."""
        return ["ip", "netns", "exec", f"{self._name}-{node}"]

    def set_capacity(self, link: str, megabits: float) -> None:
        bucket = (
            f"rate {megabits:g}mbit burst {megabits * 1e6 / 8 * BURST_SECONDS:.0f} latency 50ms"
        )
        limiter = f"qdisc replace dev {link} root tbf {bucket}"
        run("tc", "-n", f"{self._name}-r{LINKS.index(link)}", *limiter.split())

    def _add_node(self, node: str) -> None:
        run("ip", "netns", "add", f"{self._name}-{node}")
        self._ip(node, "link set lo up")

    def _add_host(self, node: str, router: int, address: str) -> None:
        gateway = address.removesuffix("2") + "1"
        self._add_node(node)
        self._join((node, INTERFACE, address), (f"r{router}", node, gateway))
        self._ip(node, f"route add default via {gateway}")

    def _join(self, *ends: tuple[str, str, str]) -> None:
        """Each end is a node, an interface and an address."""
        (node, interface, _), (peer, peers_interface, _) = ends
        pair = f"name {interface} type veth peer name {peers_interface} netns {self._name}-{peer}"
        self._ip(node, f"link add {pair}")
        for node, interface, address in ends:
            self._ip(node, f"address add {address}/24 dev {interface}")
            self._ip(node, f"link set dev {interface} up")

    def _ip(self, node: str, command: str) -> None:
        run("ip", "-n", f"{self._name}-{node}", *command.split())
