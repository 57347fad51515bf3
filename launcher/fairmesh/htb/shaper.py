"""The callback that turns an agent's value into the rate of its class."""

import errno
import fcntl
import os
import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from pyroute2 import IPRoute, NetlinkError  # type: ignore[import-untyped]

from fairmesh.errors import NAMES_SHOWN, InputError, RunError, errors_in, printable, quote, suggest
from fairmesh.files import PathLike
from fairmesh.htb.qdisc import Qdisc
from fairmesh.htb.traffic_map import TrafficMap

LOCK_SECONDS = 10.0
_NEEDS_RIGHTS = "shaping traffic needs CAP_NET_ADMIN. Run as root, or grant that capability."
_NET_ADMIN = 1 << 12


class Shaper:
    """Pass it as `on_value`. It reads a traffic map, and changes nothing until its first call.

    With `device`, it leaves out the agents that the map puts on other devices.
    """

    def __init__(self, path: PathLike, device: str | None = None) -> None:
        self._path, self._map = path, TrafficMap.load(path)
        entries = self._map.entries
        self._ours = {e.agent: e for e in entries if device is None or e.device in (None, device)}
        if not self._ours:
            remedy = suggest(device or "", filter(None, (e.device for e in entries)), "Add one.")
            raise InputError(
                f"{printable(str(path))}: no agent is on device {quote(device or '')}. {remedy}"
            )
        self._classes: dict[str, int] = {}
        self._values: dict[str, float] = {}
        self._unmapped: set[str] = set()
        self._lock = threading.Lock()

    def __call__(self, agent: str, value: float) -> None:
        """Returns once the kernel holds the agent's traffic to this value."""
        if agent not in self._ours:
            return self._warn_unmapped(agent)
        with self._lock, self._netlink() as netlink:
            self._values[agent] = value
            if self._classes:
                with suppress(NetlinkError):  # Someone may have removed our qdisc.
                    return self._set(netlink, agent)
            self._take_over(netlink)
            for known in self._values:
                self._set(netlink, known)
        return None

    def _take_over(self, netlink: Any) -> None:
        """Agents' processes on one machine take turns, by a lock on the map."""
        by_interface = defaultdict(list)
        for entry in self._ours.values():
            by_interface[entry.interface].append(entry)
        with _locked(self._path):
            for interface, entries in by_interface.items():
                # Another device on this machine may use the same interface.
                kept = {m for e in self._map.entries if e.interface == interface for m in e.matches}
                classes = Qdisc(netlink, interface).take_over([e.matches for e in entries], kept)
                self._classes |= dict(zip((e.agent for e in entries), classes, strict=True))

    def _set(self, netlink: Any, agent: str) -> None:
        qdisc = Qdisc(netlink, self._ours[agent].interface)
        qdisc.set_rate(self._classes[agent], self._values[agent] * self._map.unit)

    def _warn_unmapped(self, agent: str) -> None:
        if agent not in self._unmapped and len(self._unmapped) < NAMES_SHOWN:
            self._unmapped.add(agent)
            warnings.warn(
                f"{printable(str(self._path))} maps no traffic here to agent {quote(agent)}, "
                f"so its value limits nothing. {suggest(agent, self._ours, 'Add it.')}",
                stacklevel=1,
            )

    @contextmanager
    def _netlink(self) -> Iterator[Any]:
        """A socket for each call, since pyroute2 ties one to its thread."""
        try:
            with errors_in(self._path), IPRoute(groups=0) as netlink:
                yield netlink
        except NetlinkError as error:
            if error.code == errno.EPERM:
                raise InputError(_NEEDS_RIGHTS) from None
            raise RunError(
                f"the kernel refused to shape traffic: {printable(str(error))}. "
                "Check that it has the modules sch_htb and cls_u32."
            ) from None


def require_able(shaper: Shaper) -> None:
    """Find what would stop it, before any agent has started. This changes nothing."""
    with shaper._netlink() as netlink:
        for interface in sorted({entry.interface for entry in shaper._ours.values()}):
            Qdisc(netlink, interface).is_installed()
    status = Path("/proc/self/status").read_text(errors="replace")
    if not int(status.partition("\nCapEff:")[2].split()[0], 16) & _NET_ADMIN:
        raise InputError(_NEEDS_RIGHTS)


@contextmanager
def _locked(path: PathLike) -> Iterator[None]:
    """Anyone who can read the file can hold its lock, so the wait is short and then given up."""
    with ExitStack() as cleanup:
        deadline = time.monotonic() + LOCK_SECONDS
        with suppress(OSError):  # The file may have gone since it was read.
            cleanup.callback(os.close, file := os.open(path, os.O_RDONLY | os.O_NONBLOCK))
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.01)
        yield
