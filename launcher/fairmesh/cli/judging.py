"""The commands that look at a result or an instance and change nothing."""

import json
import sys

import click

from fairmesh.cli import flags
from fairmesh.cli.status import Status


@click.command()
@flags.instance
@click.argument("result_path", metavar="RESULT")
@flags.exact
@flags.as_json
def check(instance_path: str, result_path: str, exact: bool | None, as_json: bool) -> None:
    """Check a result against its instance."""
    import msgspec

    from fairmesh import checker
    from fairmesh.cli import display
    from fairmesh.instance import Instance
    from fairmesh.result import Result
    from fairmesh.threads import aside, run_to_completion

    with display.showing_progress() as progress:
        progress("Checking", None)
        instance, result = Instance.load(instance_path), Result.load(result_path)
        verdict = run_to_completion(
            lambda: aside(lambda: checker.check(instance, result, exact=exact))
        )
    if as_json:
        document = msgspec.json.decode(msgspec.json.encode(verdict))  # Overflows become null.
        click.echo(json.dumps({"passed": verdict.passed, **document}))
    else:
        display.show_verdict(verdict)
    for failure in verdict.failures:
        click.echo(f"Error: the result failed its check: {failure.detail}.", err=True)
    if not verdict.passed:
        sys.exit(Status.FAILED)
    sys.exit(Status.OK if result.status == "ok" else Status.DEGRADED)


@click.command()
@flags.instance
@click.option("--radius", default=4, show_default=True, help="The largest radius to measure.")
@flags.oblivious
@flags.as_json
def inspect(instance_path: str, radius: int, oblivious: bool, as_json: bool) -> None:
    """Show what each radius guarantees and costs."""
    from dataclasses import asdict

    from fairmesh import inspection
    from fairmesh.cli import display
    from fairmesh.instance import Instance

    with display.showing_progress() as progress:
        progress("Reading the instance", None)
        found = inspection.inspect(Instance.load(instance_path), radius, oblivious, progress)
    if as_json:
        click.echo(json.dumps(asdict(found)))
    else:
        display.show_inspection(found)
