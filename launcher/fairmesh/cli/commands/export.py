from pathlib import Path

import click

from fairmesh.cli import flags
from fairmesh.errors import InputError, errors_in, printable


@click.command()
@flags.file
@click.option("--out", metavar="FILE", required=True, help="Its suffix chooses the format.")
def export(path: str, out: str) -> None:
    """Save an instance as MPS, CSV or JSON, or a result's allocation as CSV."""
    from fairmesh.problem.instance import Instance, parse_document
    from fairmesh.reading.text import read_text
    from fairmesh.result import Result

    flags.require_outputs([path], out)
    with errors_in(path):
        document = parse_document(read_text(path), path)
        is_result = isinstance(document, dict) and "x" in document
        loaded = (Result if is_result else Instance).from_dict(document)
    suffixes = (".csv",) if is_result else (".mps", ".csv", ".json")
    if Path(out).suffix.lower() not in suffixes:
        raise InputError(f"{printable(out)}: end the name in {' or '.join(suffixes)}.")
    loaded.save(out)
