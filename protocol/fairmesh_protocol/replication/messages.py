"""What devices say to each other about rows. The caller offers, and the listener answers."""

from typing import Annotated

from msgspec import Meta, Struct

from fairmesh_protocol.limits import ID_MAX
from fairmesh_protocol.messages import Message
from fairmesh_protocol.replication.row_state import Count, Id, RowState
from fairmesh_protocol.service.rows import Key

ROWS_LISTENER = ID_MAX + 1  # Added to the listener's id in the handshake, for offers.
OFFER_WRITES = 10_000  # An offer takes no further row once it has so many.


class Contact(Struct, frozen=True, array_like=True):
    id: Id
    device: str
    address: str
    port: Annotated[int, Meta(ge=1, le=65535)]


class Offer(Message, frozen=True):
    """With no rows it is a heartbeat."""

    rows: list[RowState]
    contacts: list[Contact]  # Of the devices in these rows.
    wanted: list[Key]  # Rows that the sender may be about to join.
    birth: Count  # Drawn when the sender first started.


class Receipt(Message, frozen=True):
    """The offer has been merged, and is on the disk."""

    rows: list[RowState]  # Those that are wanted, or now differ from the offer.
    contacts: list[Contact]
    birth: Count  # The first that the caller ever stated. Another means that it has lost its state.
