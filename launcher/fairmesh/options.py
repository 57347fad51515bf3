"""Turning the options of a run into checked values, for the API and the command line alike."""

import ipaddress
import math

from fairmesh.documents import as_float, describe
from fairmesh.errors import InputError, quote, require_count
from fairmesh_runtime.network import Address


def parse_listen(text: str) -> Address:
    """HOST, HOST:PORT or [HOST]:PORT, where the host is a loopback address."""
    host, colon, port = text.rpartition(":")
    if not colon or (":" in host and not host.endswith("]")):
        host, port = text, "0"
    host = "127.0.0.1" if host == "localhost" else host.strip("[]")
    try:
        address = Address(str(ipaddress.ip_address(host)), int(port))
    except ValueError:
        raise InputError(
            f"cannot listen on {quote(text)}. Give an IP address, with :PORT if you wish."
        ) from None
    require_count("the port", address.port, 0, 65535)
    if not ipaddress.ip_address(address.host).is_loopback:
        raise InputError(
            f"cannot listen on {quote(text)}: links are not encrypted, so they must stay on this "
            "machine. Use a loopback address, such as 127.0.0.1."
        )
    return address


def require_seconds(name: str, value: float) -> None:
    if not 0 < as_float(value) < math.inf:
        raise InputError(f"{name} is {describe(value)}. Make it a number of seconds above 0.")
