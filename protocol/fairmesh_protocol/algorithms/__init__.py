"""The algorithms that agents can be asked to run."""

from fairmesh_protocol.algorithms.averaging import Averaging
from fairmesh_protocol.algorithms.safe import Safe

AnyAlgorithm = Safe | Averaging

__all__ = ["AnyAlgorithm", "Averaging", "Safe"]
