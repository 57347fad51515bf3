from typing import Any

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.cli.commands.run import allocate, output_flags


@click.command()
@flags.instance
@flags.algorithm("balance, averaging, safe, exact, leximin")
@flags.oblivious
@flags.gap
@output_flags
def solve(**options: Any) -> None:
    """Compute the same allocation in one process, with no network."""
    allocate(fairmesh.solve, **options)
