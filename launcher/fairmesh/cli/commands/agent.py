import sys
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import click

from fairmesh.cli import flags
from fairmesh.cli.exits import finish
from fairmesh.errors import errors_in, printable, quote
from fairmesh.files import write_text


@click.command()
@flags.file
@click.option("--out", metavar="FILE", help="Save the output here.  [default: NAME.out.json]")
@click.option("--state", metavar="FOLDER", help="Keep the journal here.  [default: beside FILE]")
@click.option("--fresh", is_flag=True, help="Forget an earlier run. Every device must do the same.")
@flags.seconds("--wait", "How long peers may take to start.  [default: 600]", default=600.0)
@flags.as_json
def agent(
    path: str, out: str | None, state: str | None, fresh: bool, wait: float, as_json: bool
) -> None:
    """Run one device from a file that split wrote."""
    from fairmesh.devices.agent import run_from_file
    from fairmesh.devices.formats import DeviceFile
    from fairmesh.reading.documents import require_positive
    from fairmesh.threads import run_to_completion

    require_positive("the wait", wait)
    file = DeviceFile.load(path)
    if Path(path).stat().st_mode & 0o007:
        warnings.warn(f"others can read the key in {printable(path)}. chmod 600 it.", stacklevel=1)
    folder = Path(path).parent if state is None else Path(state)
    journal = folder / f"{Path(path).stem}.journal"
    out = out or str(journal.with_suffix(".out.json"))
    flags.require_outputs([path], str(journal), out)
    notify = partial(click.echo, err=True)
    with errors_in(path), redirect_stdout(sys.stderr):  # Users' algorithms may print.
        output = run_to_completion(partial(run_from_file, file, journal, fresh, wait, notify))
    try:
        write_text(out, output.to_json() + "\n")
    finally:
        values = (f"{printable(name)}\t{value!r}" for name, value in output.x.items())
        click.echo(output.to_json() if as_json else "\n".join(values))
    names = {peer.id: peer.device for peer in file.peers}
    for lost in output.lost_peers:
        notify(f"Went on without {quote(names.get(lost.id, '?'))}: {lost.reason}.")
    finish(status=output.status)
