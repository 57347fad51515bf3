"""The command line. Commands import what they need when they run, so that --help is quick."""

import gc
import os
import signal
import sys
import warnings
from contextlib import suppress
from typing import Any, NoReturn

import click

from fairmesh.cli import (
    converting,
    deploying,
    experimenting,
    generating,
    judging,
    running,
    serving,
    sweeping,
)
from fairmesh.cli.status import Status, Stopped
from fairmesh.errors import FairmeshError, InputError
from fairmesh.system import require_linux


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="fairmesh")
def fairmesh() -> None:
    """Share scarce resources fairly across a network, with no coordinator.

    \b
    Exit status:
      0  complete and checked     2  bad input or usage
      1  the run or check failed  3  feasible, but degraded by faults
    """
    require_linux()


for _command in (
    running.run,
    running.solve,
    serving.serve,
    judging.check,
    judging.report,
    judging.inspect,
    generating.generate,
    converting.import_,
    converting.export,
    deploying.install,
    deploying.split,
    deploying.agent,
    experimenting.lower_bound,
    sweeping.chaos,
):
    fairmesh.add_command(_command)


def main() -> NoReturn:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # Imports and large files make many objects, and little garbage.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
    try:
        fairmesh(prog_name="fairmesh")
    except FairmeshError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(Status.BAD_INPUT if isinstance(error, InputError) else Status.FAILED)
    except MemoryError:
        click.echo("Error: out of memory. Use a smaller instance or radius.", err=True)
        sys.exit(Status.FAILED)
    except Stopped as stopped:
        with suppress(OSError):
            click.echo(f"Stopped by {signal.Signals(stopped.number).name}.", err=True)
        os._exit(128 + stopped.number)  # A solver may still be busy on an abandoned thread.
    sys.exit(Status.OK)


def _stop(number: int, _frame: Any) -> NoReturn:
    raise Stopped(number)
