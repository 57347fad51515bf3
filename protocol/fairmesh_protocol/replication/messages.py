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
    contacts: list[Contact]  # Of the sender, and of the devices in these rows.
    wanted: list[Key]  # Rows that the sender has entered unsure of who else is in them.
    claimed: list[Key]  # Rows that it is about to enter.
    recovering: bool  # Whether its state is new, so that it wants every row that it is in.
    known: Count  # A checksum of the ids of all the devices that it knows.
    birth: Count  # Drawn when the sender first started.


class Receipt(Message, frozen=True):
    """The offer has been merged and is on the disk, unless it is `unsaved`."""

    rows: list[RowState]  # Those that were asked for, or now differ from the offer.
    contacts: list[
        Contact
    ]  # All that the sender knows, if rows were asked for and `known` differs.
    birth: Count  # The first that the caller ever stated. Another means that it has lost its state.
    contested: bool  # Whether the sender claims one of the same rows, and goes first.
    unsaved: bool
