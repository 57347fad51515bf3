"""The built-in algorithms."""

from fairmesh_protocol.algorithms.averaging import Averaging
from fairmesh_protocol.algorithms.balance import Balance
from fairmesh_protocol.algorithms.safe import Safe

__all__ = ["Averaging", "Balance", "Safe"]
