from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.cli.exits import finish
from fairmesh_runtime.processes.head_start import head_start

output_flags = flags.together(
    flags.exact,
    click.option("--out", metavar="FILE", help="Save the result, or as .csv just the allocation."),
    click.option("--report", metavar="FILE", help="Draw the result as a web page."),
    flags.as_json,
)


@click.command()
@flags.instance
@flags.deployment
@output_flags
def run(**options: Any) -> None:
    """Deploy agents that talk over TCP, and check their allocation."""
    here = options["hosts"] is None and options["launch_with"] is None
    with head_start() if here else nullcontext():
        allocate(fairmesh.run, **options)


def allocate(
    compute: Callable[..., "fairmesh.Result"],
    instance_path: str,
    out: str | None,
    report: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Read the instance, compute its result, and save and show that. `solve` shares this."""
    from fairmesh.cli import display

    inputs = [instance_path, options.get("faults"), options.get("hosts")]
    flags.require_outputs(inputs, out, report, options.get("trace"))
    with display.showing_progress("Reading the instance") as progress:
        instance = fairmesh.Instance.load(instance_path)
        result = compute(instance, progress=progress, **options)
    try:
        if out is not None:
            result.save(out)
        if report is not None:
            # The fair shares of a leximin result are at hand, however large the instance.
            exact = result.algorithm == "leximin" or options["exact"]
            fairmesh.report(instance, result, report, title=Path(instance_path).stem, exact=exact)
    finally:  # A full disk must not cost the user the result.
        if as_json:
            display.print_result_json(instance, result)
        else:
            display.show_result(instance, result, out)
    finish(status=result.status)
