"""One web page that shows a result or compares several. It has no script, and loads nothing."""

from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from msgspec.structs import replace
from rich import filesize

from fairmesh.checking.checker import find_optimum, judge
from fairmesh.errors import InputError, printable, quote, require_count
from fairmesh.files import PathLike, write_text
from fairmesh.problem.instance import Instance, require_instance
from fairmesh.problem.table import in_order
from fairmesh.reporting import charts, maps
from fairmesh.reporting.layout import arrange
from fairmesh.reporting.shown import Shown
from fairmesh.result import Result
from fairmesh.summary import describe_size, fault_facts, run_facts

ROWS_SHOWN = 10
NAME_CHARACTERS_SHOWN = 120


def report(
    instance: Instance,
    results: Result | Mapping[str, Result],
    path: PathLike,
    *,
    title: str = "fairmesh",
) -> bool:
    """Write the page for a result, or for several by name. Returns whether all pass the check."""
    require_instance(instance)
    named = {"result": results} if isinstance(results, Result) else results
    if not (isinstance(named, Mapping) and all(isinstance(r, Result) for r in named.values())):
        raise InputError("expected a Result, or a dict that gives each of several a name.")
    require_count("the number of results", len(named), 1, len(charts.COLOURS))
    optimum = find_optimum(instance, None)
    runs = [_judged(instance, name, result, optimum) for name, result in named.items()]
    layout = arrange(instance)
    template = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template.filters.update(name=_name, size=filesize.decimal)
    page = template.from_string(resources.files(__name__).joinpath("page.html").read_text("utf-8"))
    text = page.render(
        title=title,
        census=describe_size(instance),
        by_position=layout.by_position,
        runs=[_section(instance, run, maps.draw(instance, layout, run)) for run in runs],
        colours=charts.COLOURS,
        spread=charts.spread(runs),
        progress=charts.progress(instance, runs),
        traffic=charts.traffic(runs),
    )
    write_text(path, text)
    return all(run.verdict.passed for run in runs)


def _judged(instance: Instance, name: str, result: Result, optimum: float | None) -> Shown:
    """The page shows the figures that the checker finds, whatever the result says."""
    if not result.x.keys() & set(instance.agents):
        raise InputError(f"{quote(name)} has none of the instance's agents. Name its own instance.")
    verdict = judge(instance, result, optimum)
    x = in_order(result.x, instance.agents)
    bounded = all(f.outcome == "passed" for f in verdict.findings if f.name == "upper bound")
    checked = replace(
        result,
        omega=verdict.omega,
        max_load=verdict.max_load,
        optimum=optimum,
        upper_bound=result.upper_bound if bounded else None,
    )
    prices = result.certificate.resource_prices if result.certificate and bounded else {}
    return Shown(
        name,
        checked,
        verdict,
        np.nan_to_num(instance.resources.times(x)).clip(0, 1e100),
        np.nan_to_num(instance.parties.times(x)).clip(0, 1e200),
        in_order(prices, instance.resources.names),
    )


def _section(instance: Instance, run: Shown, picture: str) -> dict[str, Any]:
    resources, parties, result = instance.resources, instance.parties, run.result
    facts = run_facts(instance, result)
    return {
        "name": run.name,
        "result": result,
        "verdict": run.verdict,
        "state": run.state,
        "ceiling": run.ceiling,
        "facts": {k: facts[k] for k in ("Algorithm", "Mode", "Placement", "Cost") if k in facts},
        "damage": fault_facts(result),
        "map": picture,
        "timeline": charts.timeline(result),
        "bottlenecks": [
            (resources.names[i], run.loads[i], run.price_shares[i], resources.members.sizes[i])
            for i in run.bottlenecks[:ROWS_SHOWN]
        ],
        "worst_off": [
            (parties.names[k], run.benefits[k], parties.scales[k])
            for k in run.benefits.argsort(kind="stable")[:ROWS_SHOWN]
        ],
    }


def _name(text: str) -> str:
    return printable(text[:NAME_CHARACTERS_SHOWN]) + "…" * (len(text) > NAME_CHARACTERS_SHOWN)
