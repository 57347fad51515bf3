"""How many parties can be worse off than all of a random sample."""

from bisect import bisect_left

import numpy as np

CONFIDENCE = 0.95
# The sample may force a smaller radius, and each radius has its own allocation. So the chance of
# being wrong is divided beforehand: this part to the radius asked for, and the rest to the others.
PART_OF_ASKED_RADIUS = 0.9


def risk_at(radius: int, asked: int) -> float:
    """The chance of being wrong that a radius may spend. Over all, they sum to 1 − CONFIDENCE."""
    part = PART_OF_ASKED_RADIUS if radius == asked else (1 - PART_OF_ASKED_RADIUS) / asked
    return part * (1 - CONFIDENCE)


def parties_excepted(parties: int, samples: int, risk: float) -> int:
    """The least m such that a sample with no repeats misses the m + 1 worst only at this risk.

    If it holds one of those, at most m parties are worse off than the worst that it holds.
    """
    left = parties - np.arange(samples)  # To choose from, at each draw.

    def unlikely_to_miss(worst: int) -> bool:
        return bool(np.prod((1 - worst / left).clip(0)) <= risk)

    return bisect_left(range(1, parties + 1), True, key=unlikely_to_miss)
