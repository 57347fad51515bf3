import signal
import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fairmesh.cli import flags, http_flags
from fairmesh.cli.exits import Stopped, finish
from fairmesh.errors import InputError, errors_in, printable, quote
from fairmesh.files import warn_if_exposed, write_text

if TYPE_CHECKING:
    from fairmesh.devices.formats import DeviceFile

WAIT_SECONDS = 600.0


@click.command()
@flags.file
@click.option(
    "--out",
    metavar="FILE",
    help="Save the output here, or with --serve the latest state.  [default: NAME.out.json]",
)
@click.option("--state", metavar="FOLDER", help="Keep the journal here.  [default: beside FILE]")
@click.option("--fresh", is_flag=True, help="Forget an earlier run. Every device must do the same.")
@flags.seconds("--wait", "How long peers may take to start.  [default: 600]")
@click.option("--serve", is_flag=True, help="Stay up, and apply a patch from each line of input.")
@click.option(
    "--on-value",
    metavar="FILE.py:NAME",
    help="With --serve: call this with each agent's name and value.",
)
@click.option("--rows", is_flag=True, help="With --serve: add its rows to each state in JSON.")
@flags.htb
@http_flags.options
@flags.as_json
def agent(
    path: str,
    out: str | None,
    state: str | None,
    fresh: bool,
    wait: float | None,
    serve: bool,
    on_value: str | None,
    rows: bool,
    htb: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Run one device from a file that split wrote.

    With --serve it takes JSON Merge Patches for its own rows, and passes them to their other
    devices. The line {"retire": ["NAME"]} removes an agent, dead or alive. SIGTERM stops it.
    """
    folder = Path(path).parent if state is None else Path(state)
    http = http_flags.HttpFlags.take(options)
    if not serve:
        if htb is not None or http.http is not None:
            raise InputError("--http and --htb are for a device that serves. Add --serve.")
        if rows or on_value is not None:
            raise InputError("--on-value and --rows are for a device that serves. Add --serve.")
        _run_once(path, folder, out, fresh, WAIT_SECONDS if wait is None else wait, as_json)
    if wait is not None:
        raise InputError("a device that serves takes its peers whenever they come. Drop --wait.")
    try:
        _serve(path, folder, out, fresh, on_value, htb, http, rows, as_json)
    except Stopped as stopped:
        if stopped.number != signal.SIGTERM:
            raise


def _load(path: str) -> "DeviceFile":
    from fairmesh.devices.formats import DeviceFile

    file = DeviceFile.load(path)
    warn_if_exposed(path, "key")
    return file


def _serve(
    path: str,
    folder: Path,
    out: str | None,
    fresh: bool,
    on_value: str | None,
    htb: str | None,
    http: http_flags.HttpFlags,
    rows: bool,
    as_json: bool,
) -> None:
    import trio

    from fairmesh.algorithms import find_function
    from fairmesh.cli.device_console import StateWriter, serve_until_signal
    from fairmesh.devices.service import require_servable
    from fairmesh.devices.state_folder import state_path

    file = _load(path)
    with errors_in(path):
        require_servable(file)
    flags.require_outputs([path, htb, *http.files], out)
    # Users' code may print, and --json must stay clean.
    with redirect_stdout(sys.stderr), http.listening() as listener:
        if htb is not None:
            callback: Any = flags.shaper(htb, on_value, file.device)
        else:
            callback = None if on_value is None else find_function(on_value, "callback").function
        writer, state = StateWriter(as_json, rows, out), state_path(Path(path).stem, folder)
        trio.run(serve_until_signal, file, state, fresh, callback, writer, listener)


def _run_once(
    path: str, folder: Path, out: str | None, fresh: bool, wait: float, as_json: bool
) -> None:
    from fairmesh.devices.agent import run_from_file
    from fairmesh.reading.documents import require_positive
    from fairmesh.threads import run_to_completion

    require_positive("the wait", wait)
    file = _load(path)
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
