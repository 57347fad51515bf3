import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.cli.exits import Stopped
from fairmesh.errors import FairmeshError, InputError, service_log

LINE_BYTES_MAX = 2**26
WATCH_SECONDS = 0.2


@click.command()
@flags.instance
@flags.deployment
@click.option(
    "--state",
    metavar="FOLDER",
    help="Keep patches and shares here, to go on after a restart. Agents that die are restarted.",
)
@click.option("--fresh", is_flag=True, help="Drop the patches that --state has kept.")
@click.option(
    "--on-value",
    metavar="FILE.py:NAME",
    help="Call this beside each agent, with its name and value.",
)
@click.option("--exact/--no-exact", help="Compute the true optimum whenever the agents settle.")
@click.option("--out", metavar="FILE", help="Keep the latest result here.")
@click.option("--report", metavar="FILE", help="Draw the last result as a web page on stopping.")
@click.option("--json", "as_json", is_flag=True, help="Print each result as a line of JSON.")
def serve(
    instance_path: str, out: str | None, report: str | None, as_json: bool, **options: Any
) -> None:
    """Keep agents running, and apply a JSON Merge Patch from each line of input.

    The line {"retire": ["NAME"]} removes an agent, dead or alive. SIGTERM or Ctrl-C stops it.
    """
    from fairmesh.cli.display import showing_log
    from fairmesh.cli.service_display import showing_results

    flags.require_outputs([instance_path, options["faults"], options["hosts"]], out, report)
    instance = fairmesh.Instance.load(instance_path)
    latest: tuple[fairmesh.Instance, fairmesh.Result] | None = None

    def on_result(result: fairmesh.Result, patched: fairmesh.Instance) -> None:
        nonlocal latest
        latest = patched, result
        try:
            if out is not None:
                result.save(out)
        except InputError as error:  # A full disk is no reason to stop enforcing.
            service_log.warning("%s", error)
        screen.show(result)

    try:
        with (
            showing_results(as_json) as screen,
            redirect_stdout(sys.stderr),  # Users' code may print, and --json must stay clean.
            showing_log(service_log, "Warning"),
            fairmesh.serve(instance, on_result=on_result, **options) as service,
        ):
            threading.Thread(
                target=_read_patches, args=(service, screen.erase_echo), daemon=True
            ).start()
            while service.result:  # It raises if the service has failed.
                screen.require_open()
                time.sleep(WATCH_SECONDS)
    except Stopped as stopped:
        if latest and report is not None:
            fairmesh.report(*latest, report, title=Path(instance_path).stem)
        if stopped.number != signal.SIGTERM:
            raise


def _read_patches(service: "fairmesh.Service", erase_echo: Callable[[bytes], None]) -> None:
    from fairmesh.reading.syntax import parse_json

    for number, line in enumerate(_input_lines(), 1):
        if os.isatty(0):
            erase_echo(line)
        try:
            if len(line) > LINE_BYTES_MAX:
                raise InputError(f"it is longer than {LINE_BYTES_MAX >> 20} MiB. Split the patch.")
            if text := line.decode("utf-8-sig").strip():
                _apply(service, parse_json(text))
        except (InputError, UnicodeDecodeError) as error:
            cause = error if isinstance(error, InputError) else "it is not UTF-8. Convert it."
            with suppress(OSError):  # Later patches count even if no one reads this.
                print(f"Refused the patch on line {number}: {cause}", file=sys.stderr, flush=True)
        except FairmeshError:
            return  # The main thread reports it.


def _apply(service: "fairmesh.Service", document: Any) -> None:
    if not (isinstance(document, dict) and document.keys() == {"retire"}):
        service.update(document)
    elif isinstance(names := document["retire"], list) and all(isinstance(n, str) for n in names):
        service.retire(*names)
    else:
        raise InputError('"retire" is not a list of names. Write it as ["a", "b"].')


def _input_lines() -> Iterator[bytes]:
    """A line that is too long is cut short, one byte past the limit."""
    # Not sys.stdin, whose lock would block the exit. No standard input counts as an empty one.
    with suppress(OSError), open(0, "rb", closefd=False) as stream:
        while line := stream.readline(LINE_BYTES_MAX + 1):
            yield line
            while len(line) > LINE_BYTES_MAX and not line.endswith(b"\n"):
                line = stream.readline(LINE_BYTES_MAX + 1)
