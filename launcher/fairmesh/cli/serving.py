"""The command that keeps a deployment running, and takes patches from standard input."""

import io
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fairmesh.cli import flags
from fairmesh.cli.status import Stopped
from fairmesh.errors import FairmeshError, InputError, service_log

if TYPE_CHECKING:
    from fairmesh import Instance, Result, Service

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
    import fairmesh
    from fairmesh.cli.live import showing_results, showing_warnings

    flags.require_outputs(instance_path, options, out, report)
    instance = fairmesh.Instance.load(instance_path)
    last: list[tuple[Result, Instance]] = []
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As it is under nohup.
        signal.signal(signal.SIGHUP, signal.getsignal(signal.SIGTERM))
    try:
        # Users' code may print, and --json must stay clean.
        with showing_results(as_json) as screen, redirect_stdout(sys.stderr), showing_warnings():

            def on_result(result: "Result", of: "Instance") -> None:
                last[:] = [(result, of)]
                try:
                    if out is not None:
                        result.save(out)
                except InputError as error:  # A full disk is no reason to stop enforcing.
                    service_log.warning("%s", error)
                screen.show(result)

            with fairmesh.serve(instance, on_result=on_result, **options) as service:
                feed = partial(_feed, service, screen.note_typed)
                threading.Thread(target=feed, daemon=True).start()
                while service.result:  # It raises if the service has failed.
                    screen.require_open()
                    time.sleep(WATCH_SECONDS)
    except Stopped as stopped:
        if last and report is not None:
            result, of = last[0]
            fairmesh.report(of, result, report, title=Path(instance_path).stem)
        if stopped.number != signal.SIGTERM:
            raise


def _feed(service: "Service", note_typed: Callable[[bytes], None]) -> None:
    from fairmesh.reading.syntax import parse_json

    for number, line in enumerate(_lines(), 1):
        if line and os.isatty(0):
            note_typed(line)
        try:
            if line is None:
                raise InputError(f"it is longer than {LINE_BYTES_MAX >> 20} MiB. Split the patch.")
            if text := line.decode("utf-8-sig").strip():
                _obey(service, parse_json(text))
        except (InputError, UnicodeDecodeError) as error:
            cause = error if isinstance(error, InputError) else "it is not UTF-8. Convert it."
            with suppress(OSError):  # Later patches count even if no one reads this.
                print(f"Refused the patch on line {number}: {cause}", file=sys.stderr, flush=True)
        except FairmeshError:
            return  # The main thread will tell.


def _obey(service: "Service", document: Any) -> None:
    if not (isinstance(document, dict) and document.keys() == {"retire"}):
        service.update(document)
    elif isinstance(names := document["retire"], list) and all(isinstance(n, str) for n in names):
        service.retire(*names)
    else:
        raise InputError('"retire" is not a list of names. Write it as ["a", "b"].')


def _lines() -> Iterator[bytes | None]:
    """None for a line that is too long. The lock of sys.stdin would block the exit."""
    line: bytearray | None = bytearray()
    with suppress(OSError):  # No standard input is as good as an empty one.
        while data := os.read(0, 2**16):
            for part in io.BytesIO(data):
                if line is not None:
                    line += part
                    line = line if len(line) <= LINE_BYTES_MAX else None
                if part.endswith(b"\n"):
                    yield None if line is None else bytes(line)
                    line = bytearray()
    yield None if line is None else bytes(line)
