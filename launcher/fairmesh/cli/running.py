"""The commands that compute an allocation."""

import json
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from fairmesh.cli import flags
from fairmesh.cli.status import Status

if TYPE_CHECKING:
    from fairmesh.result import Result

_out = click.option("--out", metavar="FILE", help="Save the result as JSON.")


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
    as_json: bool,
    **options: Any,
) -> None:
    from fairmesh.cli import display
    from fairmesh.files import require_writable
    from fairmesh.instance import Instance

    if out is not None:
        require_writable(out, instance_path, *filter(None, map(options.get, ("faults", "hosts"))))
    with display.showing_progress() as progress:
        progress("Reading the instance", None)
        instance = Instance.load(instance_path)
        result = compute(instance, progress=progress, **options)
    try:
        if out is not None:
            result.save(out)
    finally:  # A full disk must not cost the user the result.
        if as_json:
            display.explain_briefly(instance, result)
            click.echo(json.dumps(result.to_dict()))
        else:
            display.summarise(instance, result, out)
    sys.exit(Status.OK if result.status == "ok" else Status.DEGRADED)
