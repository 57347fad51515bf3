"""Each algorithm's way of serving."""

from fairmesh_protocol.algorithms.averaging.algorithm import Averaging
from fairmesh_protocol.algorithms.averaging.repair import AveragingRepairer
from fairmesh_protocol.algorithms.balance.algorithm import Balance
from fairmesh_protocol.algorithms.balance.repair import BalanceRepairer
from fairmesh_protocol.algorithms.safe import Safe
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.repair import Repairer


def repairer_for(algorithm: Algorithm, holdings: Holdings) -> Repairer:
    if isinstance(algorithm, Balance):
        return BalanceRepairer(algorithm, holdings)
    if isinstance(algorithm, Averaging):
        return AveragingRepairer(algorithm, holdings)
    # A user's algorithm may be random, so a part of its answer cannot be replaced by itself.
    return Repairer(algorithm, reach=1 if isinstance(algorithm, Safe) else None)
