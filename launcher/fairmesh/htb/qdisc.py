"""fairmesh's HTB qdisc on one interface: a class for each agent, and the filters that feed it."""

import socket
import struct
from collections.abc import Collection, Iterator
from itertools import count
from typing import Any, NamedTuple

from fairmesh.errors import InputError, quote
from fairmesh.htb.matches import HEADER_BYTES, Match

HANDLE = 0xFA1E_0000  # It marks the qdisc as ours.
ROOT = 0xFFFF_FFFF
PACKET_BYTES = 1514
BURST_SECONDS = 0.02  # Enough to make up for a virtual machine's late timers.
QUEUE_SECONDS = 0.05
QUEUE_PACKETS = 16, 10_000
RATE_MIN = 1000  # Bytes per second. HTB has no rate of 0, so below this the queue takes nothing.
RATE_MAX = 10**12


class Filter(NamedTuple):
    priority: int
    target: int  # A class.


class Qdisc:
    """The kernel is its only memory: a class is known by the traffic that is sent to it."""

    def __init__(self, netlink: Any, interface: str) -> None:
        self._netlink, self._interface = netlink, interface
        try:
            self._index = socket.if_nametoindex(interface)
        except OSError:
            raise InputError(f"there is no interface {quote(interface)}. See `ip link`.") from None

    def is_installed(self) -> bool:
        """It raises if someone else's qdisc is there. The kernel's default has the handle 0."""
        for found in self._netlink.get_qdiscs(self._index):
            if found["parent"] == ROOT and found["handle"]:
                if (found["handle"], found.get_attr("TCA_KIND")) == (HANDLE, "htb"):
                    return True
                raise InputError(
                    f"{quote(self._interface)} has a qdisc that fairmesh did not make. "
                    "Remove it with `tc qdisc del dev INTERFACE root`, or use another interface."
                )
        return False

    def take_over(self, wanted: list[list[Match]], kept: Collection[Match]) -> list[int]:
        """A class for each list of matches. One that is there keeps its rate. A new one is shut.

        Filters for other traffic than `kept` are removed last, so none goes unlimited meanwhile.
        """
        if not self.is_installed():
            self._tc("add", "htb", HANDLE, default=0)  # Other traffic passes as it comes.
        filters = dict(self._filters())
        classes = {found["handle"] for found in self._netlink.get_classes(self._index)}
        classes = {each for each in classes if each & 0xFFFF_0000 == HANDLE}
        taken = {each.priority for each in filters.values()}
        priorities = (each for each in count(1) if each not in taken)
        spare = (each for each in count(HANDLE + 1) if each not in classes)
        stale = {match: each for match, each in filters.items() if match not in kept}
        targets: list[int] = []
        for matches in wanted:
            found = (filters[match].target for match in matches if match in filters)
            target = next((each for each in found if each in classes and each not in targets), None)
            if target is None:
                self.set_rate(target := next(spare), 0)
            for match in matches:
                if (old := filters.get(match)) and old.target != target:
                    stale[match] = old
                if not old or old.target != target:
                    filters[match] = Filter(next(priorities), target)
                    self._filter("add-filter", match, filters[match])
            targets.append(target)
        for match, old in stale.items():
            self._filter("del-filter", match, old)
        for unused in classes - {each.target for match, each in filters.items() if match in kept}:
            self._tc("del-class", "htb", unused, parent=HANDLE, rate=RATE_MIN)
        return targets

    def set_rate(self, target: int, bits_per_second: float) -> None:
        """The kernel has applied it when this returns. Its ceiling is its rate: none may borrow."""
        rate = int(min(bits_per_second / 8, RATE_MAX))
        least, most = QUEUE_PACKETS
        packets = min(max(int(rate * QUEUE_SECONDS / PACKET_BYTES), least), most) * (
            rate >= RATE_MIN
        )
        rate = max(rate, RATE_MIN)
        burst = max(rate * BURST_SECONDS, PACKET_BYTES)
        sizes = {"burst": burst, "cburst": burst, "quantum": PACKET_BYTES}
        self._tc("replace-class", "htb", target, parent=HANDLE, rate=rate, ceil=rate, **sizes)
        self._tc("replace", "pfifo", (target & 0xFFFF) << 16, parent=target, limit=packets)

    def _filters(self) -> Iterator[tuple[Match, Filter]]:
        for found in self._netlink.get_filters(self._index, parent=HANDLE):
            options = found.get_attr("TCA_KIND") == "u32" and found.get_attr("TCA_OPTIONS")
            if options and (target := options.get_attr("TCA_U32_CLASSID")):
                match = Match(socket.ntohs(found["info"] & 0xFFFF))
                for offset, value, mask in _keys(options.get_attr("TCA_U32_SEL")):
                    # One that someone else has added may look anywhere. It will match no agent.
                    match = match.with_field(min(offset, HEADER_BYTES - 4), 4, value, mask)
                yield match, Filter(found["info"] >> 16, target)

    def _filter(self, command: str, match: Match, where: Filter) -> None:
        place = {"parent": HANDLE, "prio": where.priority, "protocol": match.ethertype}
        self._tc(command, "u32", 0, target=where.target, keys=match.to_keys(), **place)

    def _tc(self, command: str, kind: str, handle: int, **settings: object) -> None:
        self._netlink.tc(command, kind, self._index, handle, **settings)


def _keys(selector: Any) -> Iterator[tuple[int, int, int]]:
    """From the bytes of the kernel's tc_u32_sel, since pyroute2 reads each key 4 bytes early."""
    for number in range(selector["nkeys"]):
        start = selector.offset + 20 + 16 * number
        mask, value, offset = struct.unpack_from("4s4sI", selector.data, start)
        yield offset, int.from_bytes(value), int.from_bytes(mask)
