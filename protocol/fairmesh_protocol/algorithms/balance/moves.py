"""The agents' side of balance: each grows if its weighted gain exceeds its priced use."""

import numpy as np

from fairmesh_protocol.algorithms.balance.prices import STIFFNESS
from fairmesh_protocol.algorithms.balance.schedule import Step
from fairmesh_protocol.arrays import Floats

STEP = 0.84 / (1 + STIFFNESS)  # A move changes both benefits and loads. From 1 it overshoots.
LOOKAHEAD = 0.5  # Of the last change in the gradient. It damps the swing between prices and values.
STRIDE_TIMES_ALPHA = 5.0  # The longest move shrinks with α, since prices change α times as much.
REVIVAL = 0.5  # Moves scale with the value plus this part of the even one, so 0 is no trap.
FLOOR = 1e-9  # Of the even value. A party then never has a benefit of 0.


class Moves:
    """Gradient ascent with momentum. A value at most halves in a step, and about doubles."""

    def __init__(self, values: Floats) -> None:
        self.values = values
        self._speeds, self._gradients = np.zeros((2, len(values)), np.float32)  # For speed.
        self._revivals = self._floors = values

    def set_even_values(self, even: Floats) -> None:
        self._revivals, self._floors = REVIVAL * even, FLOOR * even

    def step(self, log_ratios: Floats, step: Step) -> None:
        """`log_ratios` holds log(weighted gain / priced use)."""
        gradients, speeds, x = log_ratios.astype(np.float32), self._speeds, self.values
        gradients *= STEP / step.alpha
        speeds -= (1 - step.momentum) * speeds * (speeds * gradients <= 0)
        speeds += (1 + LOOKAHEAD) * gradients
        speeds -= LOOKAHEAD * self._gradients
        self._gradients, stride = gradients, min(STRIDE_TIMES_ALPHA / step.alpha, 1)
        speeds.clip(-stride, stride, out=speeds)
        least = np.maximum(0.5 * x, self._floors)
        x += (x + self._revivals) * speeds
        speeds *= x > least
        np.maximum(x, least, out=x)
