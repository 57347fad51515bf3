import json
from functools import partial

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.cli.exits import finish


@click.command()
@flags.instance
@flags.results
@flags.exact
@click.option("--out", metavar="FILE", help="Save the result, if it passes.")
@flags.as_json
def check(
    instance_path: str, paths: tuple[str, ...], exact: bool | None, out: str | None, as_json: bool
) -> None:
    """Check a result, or the outputs of devices, against an instance."""
    import msgspec

    from fairmesh.cli import display
    from fairmesh.devices.gather import read_result
    from fairmesh.summary import fault_facts, verdict_facts
    from fairmesh.threads import interruptibly

    flags.require_outputs([instance_path, *paths], out)
    with display.showing_progress("Checking") as progress:
        instance = fairmesh.Instance.load(instance_path)
        result = read_result(instance, paths, progress)
        verdict = interruptibly(
            partial(fairmesh.check, instance, result, exact=exact, progress=progress)
        )
    if out is not None and verdict.passed:
        found = {"optimum": verdict.optimum, "fairness": verdict.fairness}
        msgspec.structs.replace(result, **found, checks=verdict.findings).save(out)
    if as_json:
        document = msgspec.json.decode(msgspec.json.encode(verdict))  # Overflows become null.
        click.echo(json.dumps({"passed": verdict.passed, **document}))
    else:
        facts = verdict_facts(verdict) | fault_facts(result)
        display.show(facts, display.findings_table(verdict.findings))
    for failure in verdict.failures:
        click.echo(f"Error: the result failed its check: {failure.detail}.", err=True)
    finish(verdict.passed, result.status)
