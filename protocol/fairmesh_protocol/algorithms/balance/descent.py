"""One attempt of balance, from its first prices to full resources."""

import numpy as np

from fairmesh_protocol.algorithms.balance import agreement
from fairmesh_protocol.algorithms.balance.moves import Moves
from fairmesh_protocol.algorithms.balance.prices import Prices
from fairmesh_protocol.algorithms.balance.schedule import SETUP_ROUNDS, Schedule, Step
from fairmesh_protocol.algorithms.balance.start import BITS, WarmStart, first_prices, first_values
from fairmesh_protocol.algorithms.fill import fill_in_proportion, trim
from fairmesh_protocol.algorithms.local_matrix import LocalMatrix
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.limits import VALUE_MAX
from fairmesh_protocol.program import Program, Sample, sampling_stride

# A resource with slack keeps its price within this of what would deter its least eager member, in
# logarithm. That is low enough to do no harm, and high enough to return at once.
FLOOR_MARGIN = 8.0


class Descent:
    """Only agents that serve a party take part, and the others stay at 0."""

    def __init__(self, matrix: LocalMatrix, schedule: Schedule, warm_start: WarmStart) -> None:
        self._matrix, self._schedule, self._warm_start = matrix, schedule, warm_start
        self._safe = matrix.block.safe_values[matrix.agents]
        self._moves = Moves(first_values(matrix, schedule, warm_start))
        self._agreement: agreement.Agreement | None = None
        self.samples: list[Sample] = []

    def run(self) -> Program[tuple[Floats, Floats]]:
        """Returns the values, and the logarithm of each row's price or weight."""
        matrix, schedule, values = self._matrix, self._schedule, self._moves.values
        if schedule.steps <= 0:  # There is no time to move, and any prices give some bound.
            for _ in range(schedule.rounds):
                yield from matrix.pool(matrix.lines(0), 0)
            return values, np.zeros(len(matrix.sizes))
        prices, totals = yield from first_prices(matrix, schedule, self._warm_start, values)
        if matrix.in_service and matrix.block.peers:
            self._agreement = agreement.Agreement(totals[matrix.resources])
        value_sum, summed = np.zeros(len(values)), 0
        for number in range(schedule.steps):
            if number % sampling_stride(schedule.steps) == 0 and not schedule.oblivious:
                self._sample(SETUP_ROUNDS + number, totals)
            prices.update(totals, step := schedule.step(number))
            self._move(prices, totals, step)
            if step.averaged:
                prices.add_to_mean()
                value_sum += values
                summed += 1
            if number == schedule.steps - 1:
                values = value_sum / summed
            lines = self._survey(prices, values, step.alpha) if step.survey else matrix.lines(1)
            matrix.add_totals(lines[0], values)
            yield from matrix.pool(lines, 2 if step.survey else 1)
            totals = lines[0]
            if step.survey:
                self._hear_survey(prices, lines[1:, matrix.resources])
            if self._agreement:
                self._agreement.complete(totals[matrix.resources])
        self._warm_start.loads = totals[matrix.resources].copy()
        values = yield from trim(matrix, values, totals)
        values = yield from fill_in_proportion(matrix, values, schedule.passes)
        self._warm_start.levels = prices.levels
        self._warm_start.net_levels = prices.mean_net_logs() / step.alpha
        return values, prices.mean_logs()

    def _sample(self, round: int, totals: Floats) -> None:
        least = totals[self._matrix.parties].min(initial=VALUE_MAX)
        highest = totals[self._matrix.resources].max(initial=0)
        self.samples.append(Sample(round, float(least), float(highest)))

    def _move(self, prices: Prices, totals: Floats, step: Step) -> None:
        matrix, logs = self._matrix, prices.net_logs()
        if step.survey:
            self._rescale(totals)
        gains, costs = matrix.gains.log_sums(logs), matrix.uses.log_sums(logs, step.survey)
        self._moves.step(gains - costs, step)

    def _survey(self, prices: Prices, values: Floats, alpha: float) -> Floats:
        """Lines to pool: one for the totals, then the elastic loads, and the floors of levels."""
        matrix = self._matrix
        lines = matrix.lines(2, 1 + (agreement.LINES if self._agreement else 0))
        gains = matrix.gains.log_sums(prices.logs)
        matrix.uses.add_to_rows(lines[1], values, np.rint, by_part=True)
        matrix.uses.lower_rows(lines[2], gains - FLOOR_MARGIN, -1, alpha)
        if self._agreement:
            self._agreement.state(prices.levels, lines[3:, matrix.resources])
        return lines

    def _hear_survey(self, prices: Prices, lines: Floats) -> None:
        prices.survey(lines[0], lines[1])
        if self._agreement:
            self._agreement.hear(prices.levels, lines[2:])

    def _rescale(self, totals: Floats) -> None:
        """Take new units, and the value that each agent would have if all did an equal part."""
        matrix, even = self._matrix, self._safe
        scales = np.maximum(totals, matrix.units)
        if not self._schedule.oblivious:
            parts = scales / matrix.sizes
            even = np.minimum(even, matrix.gains.least(parts, over_coefficient=True))
        self._moves.set_even_values(even)
        scales[matrix.resources] = scales[matrix.resources].clip(1)
        matrix.set_units(scales, BITS)
