"""The commands that compute an allocation."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.cli.status import Status

if TYPE_CHECKING:
    from fairmesh.result import Result

_out = flags.together(
    click.option("--out", metavar="FILE", help="Save the result, or as .csv just the allocation."),
    click.option("--report", metavar="FILE", help="Draw the result as a web page."),
)


@click.command()
@flags.instance
@flags.deployment
@flags.exact
@_out
@flags.as_json
def run(**options: Any) -> None:
    """Deploy agents that talk over TCP, and check their allocation."""
    from fairmesh import api

    _allocate(api.run, **options)


@click.command()
@flags.instance
@flags.algorithm("balance, averaging, safe, exact", "balance")
@flags.oblivious
@flags.exact
@_out
@flags.as_json
def solve(**options: Any) -> None:
    """Compute the same allocation in one process, with no network."""
    from fairmesh import api

    _allocate(api.solve, **options)


def _allocate(
    compute: Callable[..., "Result"],
    instance_path: str,
    out: str | None,
    report: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    from fairmesh.cli import display
    from fairmesh.problem.instance import Instance
    from fairmesh.reading.syntax import to_json

    flags.require_outputs(instance_path, options, out, report)
    with display.showing_progress() as progress:
        progress("Reading the instance", None)
        instance = Instance.load(instance_path)
        result = compute(instance, progress=progress, **options)
    try:
        if out is not None:
            result.save(out)
        if report is not None:
            fairmesh.report(instance, result, report, title=Path(instance_path).stem)
    finally:  # A full disk must not cost the user the result.
        if as_json:
            display.explain_briefly(instance, result)
            print(to_json(result.to_dict()))
        else:
            display.summarise(instance, result, out)
    sys.exit(Status.OK if result.status == "ok" else Status.DEGRADED)
