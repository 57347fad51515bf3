"""The command line: the group of all commands, and how errors and signals end one."""

import gc
import os
import pkgutil
import signal
import sys
import warnings
from contextlib import suppress
from typing import Any, NoReturn

import click

from fairmesh.cli import commands
from fairmesh.cli.exits import ExitStatus, Stopped
from fairmesh.errors import FairmeshError, InputError, require_linux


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


for _module in pkgutil.iter_modules(commands.__path__):
    fairmesh.add_command(pkgutil.resolve_name(f"{commands.__name__}.{_module.name}:{_module.name}"))


def main() -> NoReturn:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # Imports and large files make many objects, and little garbage.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    if sys.platform == "linux" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, _stop)  # Under nohup it stays ignored.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
    try:
        fairmesh(prog_name="fairmesh")
    except FairmeshError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(ExitStatus.BAD_INPUT if isinstance(error, InputError) else ExitStatus.FAILED)
    except MemoryError:
        click.echo("Error: out of memory. Use a smaller instance or radius.", err=True)
        sys.exit(ExitStatus.FAILED)
    except Stopped as stopped:
        with suppress(OSError):
            click.echo(f"Stopped by {signal.Signals(stopped.number).name}.", err=True)
        os._exit(128 + stopped.number)  # A solver may still be busy on an abandoned thread.
    finally:
        gc.freeze()  # Or the interpreter would search every object for garbage as it exits.
    sys.exit(ExitStatus.OK)


def _stop(number: int, _frame: Any) -> NoReturn:
    raise Stopped(number)
