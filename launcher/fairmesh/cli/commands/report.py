from pathlib import Path

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.cli.exits import finish
from fairmesh.errors import printable


@click.command()
@flags.instance
@flags.results
@flags.exact
@click.option("--out", metavar="FILE", default="report.html", show_default=True)
def report(instance_path: str, paths: tuple[str, ...], exact: bool | None, out: str) -> None:
    """Draw a result as a web page, or compare several."""
    from fairmesh.cli import display
    from fairmesh.devices.gather import read_result

    flags.require_outputs([instance_path, *paths], out)
    stems = [Path(path).stem for path in paths]
    with display.showing_progress("Drawing") as progress:
        instance = fairmesh.Instance.load(instance_path)
        results = {
            stem if stems.count(stem) == 1 else path: read_result(instance, [path], progress)
            for stem, path in zip(stems, paths, strict=True)
        }
        title = Path(instance_path).stem
        passed = fairmesh.report(
            instance, results, out, title=title, exact=exact, progress=progress
        )
    click.echo(f"Wrote {printable(out)}.{'' if passed else ' It shows a failed check.'}", err=True)
    finish(passed)
