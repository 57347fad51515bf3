"""The commands that look at a result or an instance and change nothing."""

import json
import sys
from pathlib import Path

import click

from fairmesh.cli import flags
from fairmesh.cli.status import Status
from fairmesh.errors import printable


@click.command()
@flags.instance
@click.argument("paths", metavar="RESULT...", nargs=-1, required=True)
@flags.exact
@click.option("--out", metavar="FILE", help="Save the result, if it passes.")
@flags.as_json
def check(
    instance_path: str, paths: tuple[str, ...], exact: bool | None, out: str | None, as_json: bool
) -> None:
    """Check a result, or the outputs of devices, against an instance."""
    import msgspec

    from fairmesh.checking import checker
    from fairmesh.cli import display
    from fairmesh.devices.gather import read_result
    from fairmesh.files import require_writable
    from fairmesh.problem.instance import Instance
    from fairmesh.threads import interruptibly

    if out is not None:
        require_writable(out, instance_path, *paths)
    with display.showing_progress() as progress:
        progress("Checking", None)
        instance = Instance.load(instance_path)
        result = read_result(instance, paths, progress)
        verdict = interruptibly(lambda: checker.check(instance, result, exact=exact))
    if out is not None and verdict.passed:
        msgspec.structs.replace(result, optimum=verdict.optimum, checks=verdict.findings).save(out)
    if as_json:
        document = msgspec.json.decode(msgspec.json.encode(verdict))  # Overflows become null.
        click.echo(json.dumps({"passed": verdict.passed, **document}))
    else:
        display.show_verdict(verdict, result)
    for failure in verdict.failures:
        click.echo(f"Error: the result failed its check: {failure.detail}.", err=True)
    if not verdict.passed:
        sys.exit(Status.FAILED)
    sys.exit(Status.OK if result.status == "ok" else Status.DEGRADED)


@click.command()
@flags.instance
@click.argument("paths", metavar="RESULT...", nargs=-1, required=True)
@click.option("--out", metavar="FILE", default="report.html", show_default=True)
def report(instance_path: str, paths: tuple[str, ...], out: str) -> None:
    """Draw a result as a web page, or compare several."""
    from fairmesh import reporting
    from fairmesh.cli import display
    from fairmesh.devices.gather import read_result
    from fairmesh.files import require_writable
    from fairmesh.problem.instance import Instance

    require_writable(out, instance_path, *paths)
    stems = [Path(path).stem for path in paths]
    with display.showing_progress() as progress:
        progress("Drawing", None)
        instance = Instance.load(instance_path)
        results = {
            stem if stems.count(stem) == 1 else path: read_result(instance, [path], progress)
            for stem, path in zip(stems, paths, strict=True)
        }
        passed = reporting.report(instance, results, out, title=Path(instance_path).stem)
    click.echo(f"Wrote {printable(out)}.{'' if passed else ' It shows a failed check.'}", err=True)
    sys.exit(Status.OK if passed else Status.FAILED)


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
    from fairmesh.problem.instance import Instance

    with display.showing_progress() as progress:
        progress("Reading the instance", None)
        found = inspection.inspect(Instance.load(instance_path), radius, oblivious, progress)
    if as_json:
        click.echo(json.dumps(asdict(found)))
    else:
        display.show_inspection(found)
