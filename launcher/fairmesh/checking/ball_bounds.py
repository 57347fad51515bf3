"""A certificate from the local LPs around the worst-off parties."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from fairmesh.checking.balls import Balls
from fairmesh.checking.certificates import LOOSE, Proof, prove
from fairmesh.problem.instance import Instance
from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, among, distinct
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.program import Duals

# Near the optimum many parties tie, and the very worst need not be at the bottleneck.
CENTRE_COUNTS = (1, 16)
GROWTH = 2  # Between two balls that are solved, so that all cost little more than the last.


def prove_near(instance: Instance, x: Floats, agents_max: int) -> Proof | None:
    """The best bound from growing balls around the parties that the feasible `x` serves worst.

    It stops once the bound is within 0.2% of x's ω, and solves no ball of more than `agents_max`
    agents. None means that no ball gave a bound, as when the worst-off party alone has more.
    """
    program = instance.program
    if program.omega_is_zero:
        return prove(instance, None, x)
    balls, benefits = Balls(program), program.parties.times(x)
    wanted = LOOSE * benefits.min()
    best: Duals | None = None
    for ball in _balls_to_solve(balls, _centres(instance, benefits), agents_max):
        with suppress(LocalError):  # HiGHS may yet solve another ball.
            duals = balls.solve(balls.problem(ball)).duals
            if best is None or duals.bound < best.bound:
                best = duals
            if best.bound <= wanted:
                break
    return prove(instance, best, x)


def _centres(instance: Instance, benefits: Floats) -> Iterator[Ints]:
    """The agents of the worst-off party, and then those of the worst few."""
    for count in sorted({min(count, len(benefits)) for count in CENTRE_COUNTS}):
        worst = np.argpartition(benefits, count - 1)[:count]
        yield distinct(instance.program.parties.members.take(worst).items)


def _balls_to_solve(balls: Balls, centres: Iterator[Ints], agents_max: int) -> Iterator[Ints]:
    """Around each centre, some of the growing balls, and always the largest that fits."""
    solved = NO_INTS
    for centre in centres:
        earlier, solved, largest = solved, NO_INTS, NO_INTS
        for ball in balls.growing(centre, agents_max):
            if len(ball) == len(largest):
                break
            largest = ball
            if len(ball) >= GROWTH * len(solved) and not _within(ball, earlier):
                yield (solved := ball)
        if len(largest) > len(solved) and not _within(largest, earlier):
            yield (solved := largest)


def _within(ball: Ints, other: Ints) -> bool:
    """A part of a ball that has been solved gives no better bound."""
    return bool(among(ball, other).all())
