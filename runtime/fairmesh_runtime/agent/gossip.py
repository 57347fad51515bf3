"""Passing rows between serving devices.

A device calls each one that it shares a row with, and offers it every change until it has a
receipt. Each new connection starts with all the rows that they share, which makes up for any break.
A device that was silent when we entered a row is asked for that row until it answers.
"""

import zlib
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

import trio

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
from fairmesh_protocol.wire import encode, frame
from fairmesh_runtime.agent.claim import POLLS, Claim
from fairmesh_runtime.agent.offer_listener import CALL_FAILURES, OfferListener
from fairmesh_runtime.transport.backoff import Backoff
from fairmesh_runtime.transport.connection import Frames
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.link import TICKS_OF_PATIENCE
from fairmesh_runtime.transport.network import Address

RECALL_PATIENCES = (0.005, 0.1)
ANSWER_SECONDS = 3  # How long a start or a patch waits for a peer, if the patience is longer.
WITNESSES_MAX = 32  # Beyond its neighbours, a first start asks so many whether it has run before.


@dataclass
class _Peer:
    due: dict[Key, None] = field(default_factory=dict)  # Rows that it may lack, oldest first.
    wanted: set[Key] = field(default_factory=set)  # Our rows that it may be in unseen.
    recovering: bool = False  # Until it has told us which rows we are in.
    # Ticks and not seconds, so that a device that stalled blames no one.
    silent_ticks: int = 0
    unsaved_ticks: int = 0  # Since it last saved an offer.
    idle_ticks: int = 0  # Since we last had anything for it.
    obstacle: str = ""
    news: trio.Event = field(default_factory=trio.Event)
    dialling: trio.CancelScope = field(default_factory=trio.CancelScope)

    @property
    def silent(self) -> bool:
        return self.silent_ticks > TICKS_OF_PATIENCE

    @property
    def down(self) -> bool:
        return self.unsaved_ticks > TICKS_OF_PATIENCE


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
        self._poll_seconds = min(patience, ANSWER_SECONDS) / POLLS
        self.witness: int | None = None  # A peer that met this device before its present state.
        self._peers: dict[int, _Peer] = {}
        self._claim = Claim()
        self._known, self._known_count = 0, 0
        self._listener = OfferListener(replica.id, endpoint, patience, tasks, self._answer)
        replica.undelivered = lambda key: any(key in peer.due for peer in self._peers.values())
        self.spread(sorted(replica.rows))
        # Those who were silent when we entered a row are not on the disk, so all are asked again.
        self.ask(self._others(), filter(self._lacks_founder, replica.rows))
        tasks.start_soon(self._tick)

    @property
    def down(self) -> set[int]:
        """Neighbours that have confirmed nothing for a patience."""
        replica = self._replica
        down = {d for d, peer in self._peers.items() if peer.down and d in replica.shared}
        return down | {device for device in replica.shared if device not in replica.contacts}

    @property
    def silent(self) -> set[int]:
        """Those of them that do not answer at all. The others cannot save."""
        return {d for d in self.down if d not in self._peers or self._peers[d].silent}

    @property
    def behind(self) -> set[int]:
        """Peers that are not down, and have yet to confirm a change."""
        return {device for device, peer in self._peers.items() if peer.due and not peer.down}

    def address(self, device: int) -> Address:
        contact = self._replica.contacts[device]
        return Address(contact.address, contact.port)

    def obstacle(self, device: int) -> str:
        """Why it confirms nothing, if that is known."""
        known = self._peers[device].obstacle if device in self._peers else ""
        return self._endpoint.obstacles.get(self.address(device), known)

    def spread(self, keys: Iterable[Key]) -> None:
        replica = self._replica
        for key in keys:
            row = replica.rows[key]
            for device in sorted(row.devices):
                if device != replica.id and device in replica.contacts:
                    self._wake(device).due[key] = None
            if not replica.is_ours(row):
                for peer in self._peers.values():
                    peer.wanted.discard(key)

    def ask(self, devices: Iterable[int], keys: Iterable[Key]) -> None:
        """Keep asking them for these rows of ours, until they answer."""
        if wanted := set(keys):
            for device in sorted(devices):
                self._wake(device).wanted.update(wanted)

    def close(self) -> None:
        """Take no new caller, since the nursery is about to close."""
        self._listener.close()

    async def catch_up(self, is_new: bool) -> tuple[set[int], set[int]]:
        """Wait briefly for what we have missed, from the peers that can be reached.

        If our state `is_new`, it returns those who were asked for the old one, and the silent.
        """
        asked: set[int] = set()
        if is_new:
            strangers = [device for device in self._others() if device not in self._replica.shared]
            has_run = self._replica.reborn or self.witness is not None
            asked = {*self._peers, *(strangers if has_run else strangers[:WITNESSES_MAX])}
        for device in sorted(asked):
            self._wake(device).recovering = True

        def unanswered() -> set[int]:
            return {device for device, peer in self._peers.items() if peer.recovering}

        for _ in range(POLLS):
            if all(map(self.obstacle, self.behind | unanswered())):
                break
            await trio.sleep(self._poll_seconds)
        return asked, unanswered()

    async def claim(self, keys: Collection[Key]) -> set[int]:
        """Get every device's copy of these rows. One call at a time.

        Returns those that were silent. No other enters the rows unaware of us, provided that we
        write to them before our next checkpoint.
        """
        self._claim = Claim(keys)
        try:
            for device in self._others():
                self._ask_for_claim(device)
            return await self._claim.wait(self._poll_seconds, self._is_gone)
        finally:
            self._claim = Claim()

    def _ask_for_claim(self, device: int) -> None:
        peer = self._wake(device)
        self._claim.ask(device, peer.silent)
        if self.obstacle(device):  # It may be back, so call it now.
            self._endpoint.obstacles.pop(self.address(device), None)
            peer.obstacle = ""
            peer.dialling.cancel()

    def _is_gone(self, device: int) -> bool:
        return self._peers[device].silent and bool(self.obstacle(device))

    def _others(self) -> list[int]:
        return sorted(self._replica.contacts.keys() - {self._replica.id})

    def _lacks_founder(self, key: Key) -> bool:
        """Whether the row is ours, and has no member that has been in it since the split."""
        row = self._replica.row(key)
        return self._replica.is_ours(row) and all(entry.joined for entry in row.members.values())

    def _wake(self, device: int) -> _Peer:
        if device not in self._peers:
            self._peers[device] = _Peer()
            self._endpoint.sites |= {device: device, ROWS_LISTENER + device: device}
            self._tasks.start_soon(self._keep_calling, device, self._peers[device])
        peer = self._peers[device]
        peer.idle_ticks = 0
        peer.news.set()
        return peer

    async def _tick(self) -> None:
        while True:
            await trio.sleep(self._patience / TICKS_OF_PATIENCE)
            for peer in self._peers.values():
                peer.silent_ticks += 1
                peer.unsaved_ticks += 1
                peer.idle_ticks += 1
                peer.news.set()
            self._merge([], [], {})  # What could not be saved may now be.
            self._on_news()

    def _has_business(self, device: int, peer: _Peer) -> bool:
        return bool(peer.due or peer.wanted or peer.recovering) or device in self._claim.open

    def _needs(self, device: int, peer: _Peer) -> bool:
        """A call lingers, since one patch often follows another."""
        recent = peer.idle_ticks <= TICKS_OF_PATIENCE
        return self._has_business(device, peer) or recent or device in self._replica.shared

    async def _keep_calling(self, device: int, peer: _Peer) -> None:
        backoff, pause = Backoff(self._patience, *RECALL_PATIENCES), 0.0
        while self._needs(device, peer):
            try:
                with trio.CancelScope() as peer.dialling:
                    await trio.sleep(pause)
                    with trio.fail_after(self._patience):
                        ends = Ends(self._replica.id, ROWS_LISTENER + device)
                        connection, _ = await self._endpoint.dial(self.address(device), ends, 0)
                pause = 0.0
                if not peer.dialling.cancelled_caught:
                    await self._call(connection, device, peer)
            except CALL_FAILURES as failure:
                peer.obstacle, pause = str(failure) or "no answer", backoff.next_pause()
        del self._peers[device]

    async def _call(self, connection: Frames, device: int, peer: _Peer) -> None:
        try:
            self._endpoint.obstacles.pop(self.address(device), None)
            peer.due |= dict.fromkeys(sorted(self._replica.shared.get(device, ())))
            while self._needs(device, peer):
                peer.news = trio.Event()
                with trio.fail_after(self._patience):
                    receipt, saved = await self._offer(connection, device, peer)
                if receipt.contested:
                    await trio.sleep(self._poll_seconds)
                elif not (self._has_business(device, peer) and saved):
                    await peer.news.wait()
        finally:
            await connection.close()

    async def _offer(self, connection: Frames, device: int, peer: _Peer) -> tuple[Receipt, bool]:
        """Returns the receipt, and whether both devices saved what they heard."""
        replica, claim, rows, writes = self._replica, self._claim, list[RowState](), 0
        question = claim.open.get(device)
        for key in peer.due:
            rows.append(replica.rows[key])
            writes += len(rows[-1].writes)
            if writes >= OFFER_WRITES:
                break
        # A peer cannot tell which of our file's rows we have left, and so would not send those.
        wanted = peer.wanted.union(replica.origin.rows if peer.recovering else ())
        offer = Offer(
            rows,
            self._contacts_in(rows),
            sorted(wanted),
            sorted(claim.keys) if question else [],
            peer.recovering,
            self._checksum_of_contacts(),
            replica.birth,
        )
        await connection.send(frame(offer))
        receipt: Receipt = await connection.receive(Receipt, FRAME_BYTES_MAX)
        if receipt.birth != replica.birth:
            self.witness = device
        peer.silent_ticks = 0
        if receipt.unsaved:
            peer.obstacle = "it cannot write to its disk"
            for row in rows:  # The next offer starts with others, which it may have to obey.
                if row.key in peer.due:
                    peer.due[row.key] = peer.due.pop(row.key)
        else:
            peer.unsaved_ticks, peer.obstacle = 0, ""
            self._confirm(peer, rows)
        if saved := self._merge(receipt.rows, receipt.contacts, {}):
            self._confirm(peer, [] if receipt.unsaved else receipt.rows)
            peer.wanted.difference_update(offer.wanted)
            peer.recovering &= not offer.recovering
            if question:
                claim.note_answer(device, question, receipt.contested)
        self._on_news()
        return receipt, saved and not receipt.unsaved

    def _merge(self, rows: list[RowState], contacts: list[Contact], births: dict[int, int]) -> bool:
        """Returns whether they were saved."""
        replica, known = self._replica, len(self._replica.contacts)
        try:
            replica.merge(rows, contacts, births)
        except NotSaved:
            return False
        if len(replica.contacts) > known:
            self._meet(list(replica.contacts)[known:])
        return True

    def _meet(self, strangers: list[int]) -> None:
        """They too may be in the rows that we are unsure of."""
        for device in strangers if self._claim.keys else ():
            self._ask_for_claim(device)
        self.ask(strangers, [key for peer in self._peers.values() for key in peer.wanted])
        self.spread(sorted(key for d in strangers for key in self._replica.shared.get(d, ())))

    def _confirm(self, peer: _Peer, held: Iterable[RowState]) -> None:
        """The peer has these on its disk."""
        for row in held:
            if row == self._replica.row(row.key):
                peer.due.pop(row.key, None)

    def _contacts_in(self, rows: Iterable[RowState]) -> list[Contact]:
        contacts = self._replica.contacts
        devices = {self._replica.id}.union(*(row.devices for row in rows))
        return [contacts[device] for device in sorted(devices) if device in contacts]

    def _checksum_of_contacts(self) -> int:
        if self._known_count != len(contacts := self._replica.contacts):  # None is ever dropped.
            self._known, self._known_count = zlib.crc32(encode(sorted(contacts))), len(contacts)
        return self._known

    def _answer(self, offer: Offer, caller: int) -> Receipt:
        replica = self._replica
        saved = self._merge(offer.rows, offer.contacts, {caller: offer.birth})
        if peer := self._peers.get(caller):
            self._confirm(peer, offer.rows)
        rivals = not self._claim.keys.isdisjoint(offer.claimed)
        if rivals and caller < replica.id and caller in replica.contacts:
            self._wake(caller).silent_ticks = 0
            self._ask_for_claim(caller)  # Its earlier answer is outdated.
        self._on_news()
        keys = {*offer.wanted, *offer.claimed}
        keys.update(row.key for row in offer.rows if saved and row != replica.row(row.key))
        keys.update(replica.shared.get(caller, ()) if offer.recovering else ())
        rows = [replica.rows[key] for key in sorted(keys) if key in replica.rows]
        contacts = self._contacts_in(rows)
        if (offer.wanted or offer.claimed) and offer.known != self._checksum_of_contacts():
            contacts = list(replica.contacts.values())
        birth = replica.births.get(caller, offer.birth)
        return Receipt(rows, contacts, birth, rivals and replica.id < caller, not saved)
