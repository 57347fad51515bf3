import json
from functools import partial

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.cli.exits import finish


@click.command()
@flags.instance
@click.argument("paths", metavar="[RESULT]...", nargs=-1)
@click.option("--trace", metavar="FILE", help="Check every load in this trace of a run or service.")
@flags.exact
@click.option("--out", metavar="FILE", help="Save the result, if it passes.")
@flags.as_json
def check(
    instance_path: str,
    paths: tuple[str, ...],
    trace: str | None,
    exact: bool | None,
    out: str | None,
    as_json: bool,
) -> None:
    """Check a result, the outputs of devices, or a trace against an instance."""
    import msgspec

    from fairmesh.cli import display
    from fairmesh.devices.gather import read_result
    from fairmesh.summary import fault_facts, verdict_facts
    from fairmesh.threads import interruptibly

    if not paths and trace is None:
        raise click.UsageError("Missing argument 'RESULT...'. Name a result, or give --trace.")
    if not paths and out is not None:
        raise click.UsageError("--out saves a result. Name one, or leave --out out.")
    flags.require_outputs([instance_path, *paths, trace], out)
    with display.showing_progress("Checking") as progress:
        instance = fairmesh.Instance.load(instance_path)
        result = read_result(instance, paths, progress) if paths else None
        verdict = interruptibly(
            partial(fairmesh.check, instance, result, trace=trace, exact=exact, progress=progress)
        )
    if result and out is not None and verdict.passed:
        found = {"optimum": verdict.optimum, "fairness": verdict.fairness}
        msgspec.structs.replace(result, **found, checks=verdict.findings).save(out)
    if as_json:
        document = msgspec.json.decode(msgspec.json.encode(verdict))  # Overflows become null.
        click.echo(json.dumps({"passed": verdict.passed, **document}))
    else:
        facts = verdict_facts(verdict)
        if result:
            facts |= fault_facts(result)
        else:
            del facts["Optimum"], facts["Fairness"]
        display.show(facts, display.findings_table(verdict.findings))
    for failure in verdict.failures:
        what = "trace" if failure.name == "trace" else "result"
        click.echo(f"Error: the {what} failed its check: {failure.detail}.", err=True)
    finish(verdict.passed, result.status if result else "ok")
