"""Passing rows between serving devices.

A device calls each one that it shares a row with, and offers it every change until it has a
receipt. Each new connection starts with all the rows that they share, which makes up for any break.
"""

from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field

import trio

from fairmesh_protocol.errors import Violation
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.limits import FRAME_BYTES_MAX
from fairmesh_protocol.replication.messages import (
    OFFER_WRITES,
    ROWS_LISTENER,
    Contact,
    Offer,
    Receipt,
)
from fairmesh_protocol.replication.replica import NotSaved, Replica
from fairmesh_protocol.replication.row_state import RowState
from fairmesh_protocol.service.rows import Key
from fairmesh_protocol.wire import frame
from fairmesh_runtime.transport.backoff import Backoff
from fairmesh_runtime.transport.connection import Disconnected, Frames, Gone
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.link import TICKS_OF_PATIENCE
from fairmesh_runtime.transport.network import Address

RECALL_PATIENCES = (0.005, 0.1)
ANSWER_SECONDS = 3  # How long a start or a patch waits for peers, if the patience is longer.
POLLS = 200  # In that time.

_FAILURES = (Disconnected, Gone, Violation, NotSaved, trio.TooSlowError)


@dataclass
class _Peer:
    due: dict[Key, None] = field(default_factory=dict)  # Rows that it may lack, oldest first.
    wanted: set[Key] = field(default_factory=set)
    silent_ticks: int = 0  # Ticks and not seconds, so that a device that stalled blames no one.
    obstacle: str = ""
    news: trio.Event = field(default_factory=trio.Event)

    @property
    def down(self) -> bool:
        return self.silent_ticks > TICKS_OF_PATIENCE


class Gossip:
    """Its tasks go on until their nursery is cancelled."""

    def __init__(
        self,
        replica: Replica,
        endpoint: Endpoint,
        patience: float,
        tasks: trio.Nursery,
        on_news: Callable[[], None],
    ) -> None:
        self._replica, self._endpoint, self._patience = replica, endpoint, patience
        self._tasks, self._on_news = tasks, on_news
        self.reborn = False  # Whether a peer has met this device before its present state began.
        self._peers: dict[int, _Peer] = {}
        self._callers: dict[int, trio.CancelScope] = {}  # Around the present call of each.
        self._neighbours: set[int] = set()
        self._sought, self._rivals = set[Key](), set[int]()  # Of the look-up that is under way.
        endpoint.on_hello = self._note_hello
        replica.undelivered = lambda key: any(key in peer.due for peer in self._peers.values())
        self.spread(replica.rows)
        tasks.start_soon(self._tick)

    @property
    def down(self) -> set[int]:
        """Neighbours that have not answered for a patience."""
        return {device for device, peer in self._peers.items() if peer.down} & self._neighbours

    @property
    def behind(self) -> set[int]:
        """Peers that answer, and have yet to confirm a change."""
        return {device for device, peer in self._peers.items() if peer.due and not peer.down}

    def address(self, device: int) -> Address:
        contact = self._replica.contacts[device]
        return Address(contact.address, contact.port)

    def obstacle(self, device: int) -> str:
        """Why it cannot be reached, if that is known."""
        known = self._peers[device].obstacle if device in self._peers else ""
        return self._endpoint.obstacles.get(self.address(device), known)

    def spread(self, keys: Iterable[Key]) -> None:
        self._neighbours = self._replica.neighbours()
        for key in keys:
            for device in sorted(self._replica.rows[key].devices & self._replica.contacts.keys()):
                if device != self._replica.id:
                    self._wake(device).due[key] = None

    def close(self) -> None:
        """Take no new caller, since the nursery is about to close."""
        self._endpoint.on_hello = lambda ends, site: None

    async def catch_up(self) -> None:
        """Wait briefly for what we have missed, from the peers that can be reached."""
        await self._wait_while(lambda: not all(map(self.obstacle, self.behind)))

    async def look_up(self, keys: Collection[Key]) -> set[int]:
        """Ask every device that we know for these rows, and wait briefly. One call at a time.

        Returns those that may be in them unseen: the silent, and any that asks for them meanwhile.
        Of two devices that look at once, at least one is asked by the other before it is done.
        """
        others = sorted(self._replica.contacts.keys() - {self._replica.id})
        peers = {device: self._wake(device) for device in others}
        self._sought, self._rivals = set(keys), set()
        for peer in peers.values():
            peer.wanted = set(keys)
        try:
            await self._wait_while(lambda: any(p.wanted and not p.down for p in peers.values()))
            return self._rivals | {device for device, peer in peers.items() if peer.wanted}
        finally:
            self._sought = set()
            for peer in peers.values():
                peer.wanted = set()

    async def _wait_while(self, waiting: Callable[[], bool]) -> None:
        for _ in range(POLLS):
            if not waiting():
                break
            await trio.sleep(min(self._patience, ANSWER_SECONDS) / POLLS)

    def _wake(self, device: int) -> _Peer:
        if device not in self._peers:
            self._peers[device] = _Peer()
            self._endpoint.sites |= {device: device, ROWS_LISTENER + device: device}
            self._tasks.start_soon(self._keep_calling, device, self._peers[device])
        self._peers[device].news.set()
        return self._peers[device]

    async def _tick(self) -> None:
        while True:
            await trio.sleep(self._patience / TICKS_OF_PATIENCE)
            for peer in self._peers.values():
                peer.silent_ticks += 1
                peer.news.set()
            self._on_news()

    def _needs(self, device: int, peer: _Peer) -> bool:
        return bool(peer.due or peer.wanted) or device in self._neighbours

    async def _keep_calling(self, device: int, peer: _Peer) -> None:
        backoff = Backoff(self._patience, *RECALL_PATIENCES)
        while self._needs(device, peer):
            try:
                await self._call(device, peer)
            except _FAILURES as failure:
                peer.obstacle = str(failure) or "no answer"
                await trio.sleep(backoff.next_pause())
        del self._peers[device]

    async def _call(self, device: int, peer: _Peer) -> None:
        replica, address = self._replica, self.address(device)
        with trio.fail_after(self._patience):
            ends = Ends(replica.id, ROWS_LISTENER + device)
            connection, _ = await self._endpoint.dial(address, ends, 0)
        try:
            self._endpoint.obstacles.pop(address, None)
            peer.due |= {key: None for key, row in replica.rows.items() if device in row.devices}
            while self._needs(device, peer):
                peer.news = trio.Event()
                with trio.fail_after(self._patience):
                    await self._offer(connection, peer)
                if not (peer.due or peer.wanted):
                    await peer.news.wait()
        finally:
            await connection.close()

    async def _offer(self, connection: Frames, peer: _Peer) -> None:
        replica, rows, writes = self._replica, list[RowState](), 0
        for key in peer.due:
            if writes < OFFER_WRITES:
                rows.append(replica.rows[key])
                writes += len(rows[-1].writes)
        wanted, birth = peer.wanted, replica.snapshot.birth
        await connection.send(frame(Offer(rows, self._contacts_in(rows), sorted(wanted), birth)))
        receipt: Receipt = await connection.receive(Receipt, FRAME_BYTES_MAX)
        self.reborn |= receipt.birth != birth
        replica.merge(receipt.rows, receipt.contacts, {})
        self._confirm(peer, [*rows, *receipt.rows])
        wanted.clear()  # A later look-up has a set of its own, and needs a later answer.
        peer.silent_ticks, peer.obstacle = 0, ""
        self._on_news()

    def _confirm(self, peer: _Peer, held: Iterable[RowState]) -> None:
        """The peer has these on its disk."""
        for row in held:
            if row == self._replica.row(row.key):
                peer.due.pop(row.key, None)

    def _contacts_in(self, rows: Iterable[RowState]) -> list[Contact]:
        contacts = self._replica.contacts
        devices = {device for row in rows for device in row.devices}
        return [contacts[device] for device in sorted(devices & contacts.keys())]

    def _note_hello(self, ends: Ends, site: int | None) -> None:
        """Any device of the deployment may call, though it is newer than our file."""
        if site is None or ends != (site, ROWS_LISTENER + self._replica.id):
            return
        self._endpoint.sites[site] = site
        if site not in self._callers:
            self._callers[site] = trio.CancelScope()
            self._endpoint.accept_calls(ends, lambda: self._callers[site].cancel())
            self._tasks.start_soon(self._keep_answering, ends)

    async def _keep_answering(self, ends: Ends) -> None:
        while True:
            with trio.move_on_after(self._patience) as idle:
                connection, _ = await self._endpoint.accept(ends, 0)
            if idle.cancelled_caught:
                break
            self._callers[ends.caller] = trio.CancelScope()
            try:
                with self._callers[ends.caller], suppress(*_FAILURES):
                    while True:
                        with trio.fail_after(self._patience):
                            await self._answer(connection, ends.caller)
            finally:
                await connection.close()
        del self._callers[ends.caller]
        await self._endpoint.refuse_calls(ends)

    async def _answer(self, connection: Frames, caller: int) -> None:
        replica = self._replica
        offer: Offer = await connection.receive(Offer, FRAME_BYTES_MAX)
        replica.merge(offer.rows, offer.contacts, {caller: offer.birth})
        if self._sought.intersection(offer.wanted):
            self._rivals.add(caller)
        if peer := self._peers.get(caller):
            self._confirm(peer, offer.rows)
            self._on_news()
        differing = (row.key for row in offer.rows if row != replica.row(row.key))
        keys = sorted({*differing, *offer.wanted} & replica.rows.keys())
        rows = [replica.rows[key] for key in keys]
        birth = replica.snapshot.births[caller]
        await connection.send(frame(Receipt(rows, self._contacts_in(rows), birth)))
