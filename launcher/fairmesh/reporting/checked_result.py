"""A result as the page shows it: with the checker's figures, whatever the result itself says."""

import numpy as np
from msgspec.structs import replace

from fairmesh.checking.checker import Ideal, judge
from fairmesh.checking.constraints import NEARLY_FULL, held_back_by
from fairmesh.errors import InputError, quote
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import in_order
from fairmesh.result import Certificate, Result
from fairmesh.summary import fault_facts, run_facts


class CheckedResult:
    def __init__(self, instance: Instance, name: str, result: Result, ideal: Ideal) -> None:
        if not result.x.keys() & set(instance.agents):
            raise InputError(
                f"{quote(name)} has none of the instance's agents. Name its own instance."
            )
        self.name, optimum = name, ideal.optimum
        self.verdict = verdict = judge(instance, result, ideal)
        self.state = result.status if verdict.passed else "failed"
        bounded = all(f.outcome == "passed" for f in verdict.findings if f.name == "upper bound")
        bound = result.upper_bound if bounded else None
        self.ceiling = optimum or bound  # The least figure that ω is known not to exceed.
        self.result = replace(
            result,
            omega=verdict.omega,
            max_load=verdict.max_load,
            optimum=optimum,
            fairness=verdict.fairness,
            upper_bound=bound,
        )
        facts = run_facts(instance, result)
        self.facts = {k: facts[k] for k in ("Algorithm", "Mode", "Placement", "Cost") if k in facts}
        self.fault_facts = fault_facts(result)

        self.x = x = in_order(result.x, instance.agents)
        self.loads = np.nan_to_num(instance.resources.times(x)).clip(0, 1e100)
        self.benefits = np.nan_to_num(instance.parties.times(x)).clip(0, 1e200)
        self.demanding = rows = np.flatnonzero(instance.parties.scales > 0)  # Those not idle.
        self.worst_off = rows[self.benefits[rows].argsort(kind="stable")]
        with np.errstate(all="ignore"):
            self.held_back_by = held_back_by(instance, x)

        # By party, its fair share and the fraction of that which it gets. Both are NaN if unknown.
        self.fair, self.of_fair = np.full((2, len(self.benefits)), np.nan)
        if ideal.leximin:
            program = instance.program
            self.fair[program.starved_rows], self.of_fair[program.starved_rows] = 0, 1
            self.fair[program.party_rows] = ideal.leximin.benefits
            np.divide(self.benefits, self.fair, out=self.of_fair, where=self.fair > 0)
        self.furthest_below = self.worst_off[
            self.of_fair[self.worst_off].round(6).argsort(kind="stable")
        ]

        # Many resources are full, and the prices tell which of those hold ω down.
        stated = result.certificate if result.certificate and bounded else Certificate({}, {})
        prices = in_order(stated.resource_prices, instance.resources.names)
        self.price_shares = prices / (float(prices.sum()) + sum(stated.limit_prices.values()) or 1)
        starving = (instance.resources.scales == 0) & bool(len(instance.program.starved_rows))
        overloads = np.where(self.loads > 1 + 1e-9, self.loads, 0)
        self.bottlenecks = np.lexsort((-self.loads, -prices, ~starving, -overloads))
        priced = self.price_shares > 1e-3 * self.price_shares.max(initial=0)
        self.bottleneck_count = int(
            starving.sum() or priced.sum() or (self.loads >= NEARLY_FULL).sum()
        )
