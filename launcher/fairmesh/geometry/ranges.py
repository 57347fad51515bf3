"""The ranges that a map's colours span."""

import numpy as np

from fairmesh_protocol.arrays import Floats


def lightest_load(loads: Floats) -> float:
    """A good allocation fills nearly everything, so the scale starts near the lightest loads."""
    return float(np.clip(np.floor(10 * np.quantile(loads, 0.01)) / 10, 0, 0.9)) if len(loads) else 0


def benefit_range(benefits: Floats) -> tuple[float, float]:
    """From the least above 0, to one that few exceed."""
    served = benefits[benefits > 0]
    least = float(served.min()) if len(served) else 1.0
    return least, max(float(np.quantile(served, 0.95)) if len(served) else 0, 1.25 * least)
