"""A checked result, with what the page and its pictures need to know of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairmesh.checking.checker import Verdict
from fairmesh.result import Result
from fairmesh_protocol.arrays import Floats, Ints

NEARLY_FULL = 0.99


@dataclass(frozen=True)
class Shown:
    name: str
    result: Result
    verdict: Verdict
    loads: Floats
    benefits: Floats
    prices: Floats

    @property
    def state(self) -> str:
        return self.result.status if self.verdict.passed else "failed"

    @property
    def ceiling(self) -> float | None:
        """The least figure that ω is known not to exceed."""
        return self.result.optimum or self.result.upper_bound

    @cached_property
    def price_shares(self) -> Floats:
        return self.prices / (float(self.prices.sum()) or 1)

    @property
    def bottleneck_count(self) -> int:
        priced = self.price_shares > 1e-3 * self.price_shares.max()
        return int(priced.sum() or (self.loads >= NEARLY_FULL).sum())

    @cached_property
    def bottlenecks(self) -> Ints:
        """Many resources are full, and the prices tell which of those hold ω down."""
        overload = np.where(self.loads > 1 + 1e-9, self.loads, 0)
        return np.lexsort((-self.loads, -self.prices, -overload))
