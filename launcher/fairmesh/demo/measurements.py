"""What a run of the demo measured, and how it compares with the allocation."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from msgspec import Struct

from fairmesh.demo.scenario import FLOWS, PHASES

FORMAT_VERSION = 1
TOLERANCE = 0.1
STEADY = 0.5  # The last part of each phase, which is compared. The rest is for settling.

Samples = list[tuple[float, float, float]]  # From, to, and Mbit/s.


class Comparison(NamedTuple):
    """In Mbit/s."""

    phase: str
    flow: str
    allocated: float
    measured: float
    without_fairmesh: float

    @property
    def deviation(self) -> float:
        return self.measured / self.allocated - 1 if self.allocated else float(self.measured > 0)


class Measurements(Struct, frozen=True):
    """Times are in seconds since the traffic began."""

    boundaries: list[float]  # Of the phases.
    values: dict[str, list[tuple[float, float]]]  # Each as it came into force.
    shaped: dict[str, Samples]
    plain: dict[str, Samples]

    def allocation(self, flow: str) -> Samples:
        steps = pairwise([*self.values[flow], (self.boundaries[-1], 0.0)])
        return [(max(start, 0), end, value) for (start, value), (end, _) in steps if end > 0]

    def comparisons(self) -> Iterator[Comparison]:
        for phase, (start, end) in zip(PHASES, pairwise(self.boundaries), strict=True):
            for name in (flow.name for flow in FLOWS):
                series = self.allocation(name), self.shaped[name], self.plain[name]
                means = (_mean(each, end - STEADY * (end - start), end) for each in series)
                yield Comparison(phase.title, name, *means)

    @property
    def worst_deviation(self) -> float:
        return max(abs(each.deviation) for each in self.comparisons())


def _mean(samples: Samples, start: float, end: float) -> float:
    amounts = (max(min(to, end) - max(since, start), 0) * rate for since, to, rate in samples)
    return sum(amounts) / (end - start)
