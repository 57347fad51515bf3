"""How balance spends its rounds, and how sharp its prices are in each step."""

import math
from typing import NamedTuple

from fairmesh_protocol.algorithms.fill import PASS_ROUNDS, TRIM_ROUNDS

SETUP_ROUNDS = 2
ROUNDS_PER_PASS = 50  # Of filling. Real networks are full after 9 passes,
PASSES_MAX = 12  # and this leaves a margin.

# At α = 1 every price bears on every choice, which settles the routes. ω is off by about 1/α in the
# end, so α then climbs as high as the number of steps lets prices follow.
ALPHA_POWER = 1.2
WARM_ALPHA = 20.0  # A warm start has its routes already.
OBLIVIOUS_ALPHA = 3.0  # With one party there are no levels to tell apart.
STEADY_PART = 0.1  # α stands still for the last steps, and the second half of those is averaged.

# A level must be able to cross its whole range in the steps that there are. Quick levels and
# momentum together oscillate, so a short run has less momentum.
LEARNING_TIMES_STEPS, LEARNING_MIN = 60.0, 0.05
FRICTION_PER_LEARNING = 2.0

SURVEY_PERIOD = 8  # What changes slowly is worked out only in every so many steps.


class Step(NamedTuple):
    alpha: float
    learning: float  # The part of a load's error that its level takes in.
    momentum: float  # The part of its speed that an agent keeps when its gradient disagrees.
    survey: bool
    averaged: bool


class Schedule(NamedTuple):
    """Setup, then one round for each step, trimming, and filling."""

    rounds: int
    warm: bool
    oblivious: bool

    @property
    def passes(self) -> int:
        return min(self.rounds // ROUNDS_PER_PASS, PASSES_MAX)

    @property
    def steps(self) -> int:
        return self.rounds - SETUP_ROUNDS - TRIM_ROUNDS - self.passes * PASS_ROUNDS

    def step(self, number: int) -> Step:
        steps = max(self.steps, 1)
        first = WARM_ALPHA if self.warm else 1.0
        progress = min(number / ((1 - STEADY_PART) * steps), 1)
        # A longer run spends more of its time at low α, where routes settle.
        climbed = progress ** (1 if self.warm else max(math.log(steps) / 5, 0.5))
        alpha = first * (max(steps**ALPHA_POWER, first) / first) ** climbed
        learning = min(max(LEARNING_TIMES_STEPS / steps, LEARNING_MIN), 1)
        return Step(
            OBLIVIOUS_ALPHA if self.oblivious else alpha,
            learning,
            1 / (1 + FRICTION_PER_LEARNING * learning),
            survey=number % SURVEY_PERIOD == 0,
            averaged=steps - number <= max(STEADY_PART / 2 * steps, 1),
        )
