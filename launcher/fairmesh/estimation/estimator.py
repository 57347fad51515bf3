"""Section 1.1 of the paper: figures for the optimum, from work that does not grow with the network.

Each ball is grown around all the agents of a sampled party, so it always holds a whole party.
"""

import warnings
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fairmesh.checking.balls import Balls
from fairmesh.checking.checker import ROUNDING_MARGIN
from fairmesh.errors import InputError, RunError, quote, quote_some, require_count
from fairmesh.estimation.confidence import CONFIDENCE, parties_excepted, risk_at
from fairmesh.estimation.levelling import levelled_values
from fairmesh.problem.instance import Instance
from fairmesh.problem.program import MaxMinProgram
from fairmesh.progress import Progress, silent
from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, union
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.lp import GAP_MAX, Solution

BALL_AGENTS_MAX = 5_000  # In one ball, and in the LP.
RADIUS_MAX = 100
SAMPLES_MAX = 100_000
SOLVE_INSTEAD = "`fairmesh solve --gap 0.01` bounds the optimum from the whole network."


@dataclass(frozen=True)
class Estimate:
    """One feasible allocation gives `lower_estimate` to all but `parties_excepted` parties."""

    upper_bound: float
    lower_estimate: float
    confidence: float  # Of the lower estimate. The upper bound is certain.
    parties_excepted: int
    fraction_excepted: float
    parties: int  # Those that have a demand.
    samples: int
    radius: int  # Less than was asked for, if balls were too large.
    agents_visited: int  # An agent counts once for each sampled party whose ball holds it.
    largest_ball: int
    agents: int


def require_settings(radius: int, samples: int, seed: int) -> None:
    require_count("the radius", radius, 0, RADIUS_MAX)
    require_count("the number of samples", samples, 1, SAMPLES_MAX)
    require_count("the seed", seed, 0, 2**64)


def estimate(
    instance: Instance, radius: int, samples: int, seed: int, progress: Progress = silent
) -> Estimate:
    program = instance.program
    if program.omega_is_zero:
        return _zero(instance, radius)
    parties = len(program.parties.names)
    chosen = np.random.default_rng(seed).choice(parties, min(samples, parties), replace=False)
    sample = _Sample(program, chosen, radius)
    benefits = sample.benefits(progress)
    progress("Solving the balls' LP", 0)
    solution = sample.solve_around(chosen[benefits.argsort(kind="stable")])
    upper = solution.duals.bound * (1 + ROUNDING_MARGIN)

    if len(solution.duals.parties) == parties and solution.gap <= GAP_MAX:
        lower, excepted, confidence = solution.omega, 0, 1.0  # The LP was the network's own.
    else:
        lower = float(benefits.min())
        excepted = parties_excepted(parties, len(chosen), risk_at(sample.radius, radius))
        confidence = 1.0 if len(chosen) == parties else CONFIDENCE
    _warn_of_wide_balls(sample, radius, len(instance.agents))
    return Estimate(
        upper_bound=upper,
        # Most parties may well get more than all can. Whoever does also gets the smaller figure.
        lower_estimate=min(lower, upper),
        confidence=confidence,
        parties_excepted=excepted,
        fraction_excepted=excepted / parties,
        parties=parties,
        samples=len(chosen),
        radius=sample.radius,
        agents_visited=int(sample.visited.sum()),
        largest_ball=int(sample.visited.max()),
        agents=len(instance.agents),
    )


class _Sample:
    """The chosen parties' balls. The radius falls until none of them is too large."""

    def __init__(self, program: MaxMinProgram, chosen: Ints, radius: int) -> None:
        self._program, self._balls, self._chosen = program, Balls(program), chosen
        self.radius = radius
        self.visited = np.zeros(len(chosen), np.int64)  # The largest ball read, for each party.

    def benefits(self, progress: Progress) -> Floats:
        """What each chosen party gets, all under the allocation of the final radius."""
        found: list[float] = []
        while (place := len(found)) < len(self._chosen):
            progress(f"Sampling balls of radius {self.radius}", place / len(self._chosen))
            party = self._chosen[place]
            radius, ball = self._largest_ball(party)
            self.visited[place] = max(self.visited[place], len(ball))
            if radius < self.radius:
                self.radius, found = radius, []
                continue
            problem = self._balls.problem(ball)
            x = levelled_values(problem, self._program.resources.members.sizes, radius)
            found.append(problem.gains.times(x)[problem.gains.ids.searchsorted(party)])
        return np.array(found)

    def solve_around(self, parties: Ints) -> Solution:
        """One LP over as many of their balls as fit, which bounds no worse than any one ball's."""
        agents = NO_INTS
        for party in parties:
            if len(more := union([agents, self._largest_ball(party)[1]])) > BALL_AGENTS_MAX:
                break
            agents = more
        try:
            return self._balls.solve(self._balls.problem(agents))
        except LocalError as error:
            raise RunError(f"{error}. Try another --seed, or a smaller --radius.") from None

    def _largest_ball(self, party: int) -> tuple[int, Ints]:
        table = self._program.parties
        growing = self._balls.growing(table.members[party], BALL_AGENTS_MAX)
        if not (balls := list(islice(growing, self.radius + 1))):
            raise InputError(
                f"party {quote(table.names[party])} has {len(table.members[party]):,} agents, "
                f"and a sampled ball may hold {BALL_AGENTS_MAX:,}. {SOLVE_INSTEAD}"
            )
        return len(balls) - 1, balls[-1]


def _warn_of_wide_balls(sample: _Sample, asked: int, agents: int) -> None:
    if sample.radius < asked:
        warnings.warn(
            f"the radius is {sample.radius} and not {asked}, because a ball of radius "
            f"{sample.radius + 1} has more than {BALL_AGENTS_MAX:,} agents. The figures hold, "
            f"but may be far apart. {SOLVE_INSTEAD}",
            stacklevel=3,
        )
    elif 2 * (largest := sample.visited.max()) > agents:
        warnings.warn(
            f"one ball of radius {asked} holds {largest:,} of the {agents:,} agents, so sampling "
            "saves nothing. Use a smaller --radius, or `fairmesh solve --algorithm exact`.",
            stacklevel=3,
        )


def _zero(instance: Instance, radius: int) -> Estimate:
    """Reading the instance has already shown that the optimum is 0."""
    program = instance.program
    starved = instance.parties.names_of(program.starved_rows)
    reason = "every party is idle. Give one a demand"
    if starved:
        reason = (
            f"outages or limits of 0 starve {quote_some(starved)}. "
            "To estimate for the other parties, give each starved one a demand of 0"
        )
    warnings.warn(f"the optimum is 0, because {reason}.", stacklevel=3)
    return Estimate(
        upper_bound=0.0,
        lower_estimate=0.0,
        confidence=1.0,
        parties_excepted=0,
        fraction_excepted=0.0,
        parties=len(program.parties.names) + len(starved),
        samples=0,
        radius=radius,
        agents_visited=0,
        largest_ball=0,
        agents=len(instance.agents),
    )
