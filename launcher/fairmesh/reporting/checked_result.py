"""A result as the page shows it: with the checker's figures, whatever the result itself says."""

import numpy as np
from msgspec.structs import replace

from fairmesh.checking.checker import judge
from fairmesh.errors import InputError, quote
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import in_order
from fairmesh.result import Result
from fairmesh.summary import fault_facts, run_facts

NEARLY_FULL = 0.99


class CheckedResult:
    def __init__(
        self, instance: Instance, name: str, result: Result, optimum: float | None
    ) -> None:
        if not result.x.keys() & set(instance.agents):
            raise InputError(
                f"{quote(name)} has none of the instance's agents. Name its own instance."
            )
        self.name = name
        self.verdict = verdict = judge(instance, result, optimum)
        self.state = result.status if verdict.passed else "failed"
        bounded = all(f.outcome == "passed" for f in verdict.findings if f.name == "upper bound")
        bound = result.upper_bound if bounded else None
        self.ceiling = optimum or bound  # The least figure that ω is known not to exceed.
        self.result = replace(
            result,
            omega=verdict.omega,
            max_load=verdict.max_load,
            optimum=optimum,
            upper_bound=bound,
        )
        facts = run_facts(instance, result)
        self.facts = {k: facts[k] for k in ("Algorithm", "Mode", "Placement", "Cost") if k in facts}
        self.fault_facts = fault_facts(result)

        x = in_order(result.x, instance.agents)
        self.loads = np.nan_to_num(instance.resources.times(x)).clip(0, 1e100)
        self.benefits = np.nan_to_num(instance.parties.times(x)).clip(0, 1e200)
        self.worst_off = self.benefits.argsort(kind="stable")

        # Many resources are full, and the prices tell which of those hold ω down.
        stated = result.certificate.resource_prices if result.certificate and bounded else {}
        prices = in_order(stated, instance.resources.names)
        self.price_shares = prices / (float(prices.sum()) or 1)
        overloads = np.where(self.loads > 1 + 1e-9, self.loads, 0)
        self.bottlenecks = np.lexsort((-self.loads, -prices, -overloads))
        priced = self.price_shares > 1e-3 * self.price_shares.max()
        self.bottleneck_count = int(priced.sum() or (self.loads >= NEARLY_FULL).sum())
