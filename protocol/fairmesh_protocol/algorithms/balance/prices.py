"""The rows' side of balance: a price for each resource and a weight for each party.

Every member of a row works out the same price from the same totals, so rows need no owner.
Prices are kept as levels, log(price) / α. A party's level is −log(benefit), and that of a full
resource comes to equal the level of the parties that it holds back.
"""

import numpy as np

from fairmesh_protocol.algorithms.balance.schedule import Step
from fairmesh_protocol.algorithms.local_matrix import TINY, LocalMatrix
from fairmesh_protocol.algorithms.shared_rows import ABSENT
from fairmesh_protocol.arrays import Floats, Ints

# A load's present error counts this many times as much as a benefit's. Any less, and the agents of
# a party that is falling behind can flood a resource before its level has caught up.
STIFFNESS = 3.0
FREE = -1e30  # The logarithm of no price.


class Prices:
    def __init__(
        self, matrix: LocalMatrix, levels: Floats, priors: Floats | None, limits: tuple[Ints, Ints]
    ) -> None:
        """`priors` weigh parties by their size, so that a small one is not favoured at low α.

        Without them, every weight is 1.
        """
        self._matrix, self.levels, self._priors = matrix, levels, priors
        self._limits, self._limited = limits[0], matrix.parties.start + limits[1]
        self.survey(np.ones(len(levels)), np.full(len(levels), ABSENT))
        self.logs, self._log_totals, self._sum = np.zeros((3, len(matrix.sizes)))
        self._discounts, self._discount_sum = np.zeros((2, len(self._limits)))
        self._summed = 0

    def survey(self, elastic: Floats, floors: Floats) -> None:
        """`elastic` is the part of each load that answers to the resource's own price."""
        self._elastic = elastic.clip(0, 1).astype(np.float32)
        self._floors = np.where(floors < ABSENT, floors, -ABSENT)
        self._elastic[self._limits], self._floors[self._limits] = 1, 0

    def update(self, totals: Floats, step: Step) -> None:
        resources, parties = self._matrix.resources, self._matrix.parties
        self._log_totals = self._matrix.logs(totals)
        errors = self._log_totals[resources].astype(np.float32)
        # A Newton step, with no more trust in a small slope than the error's size allows.
        slopes = (self._elastic + np.sqrt(abs(errors))).clip(1e-9, 1)
        self.levels += step.learning * errors / slopes
        np.maximum(self.levels, self._floors, out=self.levels)
        present = STIFFNESS * errors / np.sqrt(slopes)
        np.multiply(self.levels + present, step.alpha, out=self.logs[resources])
        if self._priors is not None:
            np.subtract(self._priors, step.alpha * self._log_totals[parties], self.logs[parties])
        if len(self._limits):
            self._discounts = step.alpha * self.levels[self._limits]

    def net_logs(self) -> Floats:
        """As agents see them: a limit has no price, and lowers its party's weight."""
        return self._net(self.logs.copy(), self._discounts) if len(self._limits) else self.logs

    def mean_net_logs(self) -> Floats:
        return self._net(self._sum / self._summed, self._discount_sum / self._summed)

    def add_to_mean(self) -> None:
        self._sum += self.logs
        self._discount_sum += self._discounts
        self._summed += 1

    def mean_logs(self) -> Floats:
        """The certificate, in which a limit's price makes up for the weight that it took away."""
        logs, taken = self._sum / self._summed, -np.expm1(-self._discount_sum / self._summed)
        caps = self._log_totals[self._limited] - self._log_totals[self._limits]
        logs[self._limits] = logs[self._limited] + caps + np.log(taken.clip(TINY))
        return logs

    def _net(self, logs: Floats, discounts: Floats) -> Floats:
        logs[self._limits] = FREE
        np.subtract.at(logs, self._limited, discounts)
        return logs
