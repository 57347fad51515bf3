"""A kind of packet, as the bits that its headers must have."""

from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

HEADER_BYTES = 48
PROTOCOLS = {"tcp": 6, "udp": 17}

Network = IPv4Network | IPv6Network


class Family(NamedTuple):
    """Where the fields lie, in a packet with no IP options or extension headers."""

    ethertype: int
    protocol: int
    source: int
    destination: int
    ports: int


FAMILIES = {4: Family(0x0800, 9, 12, 16, 20), 6: Family(0x86DD, 6, 8, 24, 40)}


class Match(NamedTuple):
    ethertype: int
    value: int = 0  # Of the first HEADER_BYTES, as one number.
    mask: int = 0

    def with_field(self, offset: int, size: int, value: int, mask: int = -1) -> "Match":
        shift, mask = 8 * (HEADER_BYTES - offset - size), mask & (256**size - 1)
        return Match(
            self.ethertype, self.value | (value & mask) << shift, self.mask | mask << shift
        )

    def to_keys(self) -> list[str]:
        """For pyroute2, a byte at a time, since it misplaces a wider mask that has a gap."""
        pairs = zip(
            self.value.to_bytes(HEADER_BYTES), self.mask.to_bytes(HEADER_BYTES), strict=True
        )
        keys = [f"{value:#x}/{mask:#x}+{at}" for at, (value, mask) in enumerate(pairs) if mask]
        return keys or ["0x0/0x0+0"]


class Traffic(NamedTuple):
    """None stands for any."""

    source: Network | None
    destination: Network | None
    protocol: str | None
    source_port: int | None
    destination_port: int | None

    def matches(self) -> list[Match]:
        """One for each version of IP that its addresses allow."""
        networks = filter(None, (self.source, self.destination))
        return [self._match(FAMILIES[v]) for v in {n.version for n in networks} or FAMILIES]

    def _match(self, family: Family) -> Match:
        match = Match(family.ethertype)
        for offset, network in (family.source, self.source), (family.destination, self.destination):
            if network is not None:
                address, mask = int(network.network_address), int(network.netmask)
                match = match.with_field(offset, network.max_prefixlen // 8, address, mask)
        if self.protocol is not None:
            match = match.with_field(family.protocol, 1, PROTOCOLS[self.protocol])
        for offset, port in (0, self.source_port), (2, self.destination_port):
            if port is not None:
                match = match.with_field(family.ports + offset, 2, port)
        return match
