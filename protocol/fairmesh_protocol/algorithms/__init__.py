"""The algorithms: `safe`, `balance`, `averaging`, and `per_agent` for those that users write.

The other modules serve both balance and averaging.
"""

from fairmesh_protocol.algorithms.averaging.algorithm import Averaging
from fairmesh_protocol.algorithms.balance.algorithm import Balance
from fairmesh_protocol.algorithms.safe import Safe

__all__ = ["Averaging", "Balance", "Safe"]
