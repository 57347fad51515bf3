"""One web page that shows a result or compares several. It has no script, and loads nothing."""

from collections.abc import Mapping
from functools import partial
from importlib import resources

from jinja2 import Environment, StrictUndefined
from rich import filesize

from fairmesh.checking.checker import find_ideal
from fairmesh.checking.fairness import FOR_CHECKS
from fairmesh.errors import InputError, printable, require_count
from fairmesh.files import PathLike, write_text
from fairmesh.geometry.backbone import Backbone, find_backbone
from fairmesh.geometry.embedding import embed
from fairmesh.problem.instance import Instance, require_instance
from fairmesh.progress import Progress, silent
from fairmesh.reporting import charts, maps
from fairmesh.reporting.checked_result import CheckedResult
from fairmesh.result import Result
from fairmesh.summary import describe_size, state_facts

ROWS_SHOWN = 10
PARTIES_LISTED = 1_000  # In the longer table, which is folded away.
NAME_CHARACTERS_SHOWN = 120


def report(
    instance: Instance,
    results: Result | Mapping[str, Result],
    path: PathLike,
    *,
    title: str = "fairmesh",
    exact: bool | None = None,
    progress: Progress = silent,
) -> bool:
    """Write the page for a result, or for several by name. Returns whether all pass the check."""
    require_instance(instance)
    named = {"result": results} if isinstance(results, Result) else results
    if not (isinstance(named, Mapping) and all(isinstance(r, Result) for r in named.values())):
        raise InputError("expected a Result, or a dict that gives each of several a name.")
    require_count("the number of results", len(named), 1, len(charts.COLOURS))
    ideal = find_ideal(instance, exact, FOR_CHECKS, progress)
    progress("Drawing", None)
    runs = [CheckedResult(instance, name, result, ideal) for name, result in named.items()]
    embedding = find_backbone(instance) or embed(instance)
    jinja = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    jinja.filters.update(name=_name, size=filesize.decimal)
    page = jinja.from_string(resources.files(__name__).joinpath("page.html").read_text("utf-8"))
    text = page.render(
        title=title,
        instance=instance,
        instance_size=describe_size(instance),
        states=state_facts(instance),
        runs=runs,
        parties_listed=PARTIES_LISTED,
        draw_shares=charts.against_fair_shares,
        shortfalls=charts.shortfalls(runs),
        rows_shown=ROWS_SHOWN,
        by_position=embedding.by_position,
        as_links=isinstance(embedding, Backbone),
        draw_map=partial(maps.draw, instance, embedding),
        draw_timeline=charts.timeline,
        colours=charts.COLOURS,
        spread=charts.spread(runs),
        progress=charts.progress(instance, runs),
        traffic=charts.traffic(runs),
    )
    write_text(path, text)
    return all(run.verdict.passed for run in runs)


def _name(text: str) -> str:
    return printable(text[:NAME_CHARACTERS_SHOWN]) + "…" * (len(text) > NAME_CHARACTERS_SHOWN)
