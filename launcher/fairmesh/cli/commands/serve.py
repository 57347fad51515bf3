import signal
import sys
import threading
import time
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Any

import click

import fairmesh
from fairmesh.cli import flags, http_flags
from fairmesh.cli.exits import Stopped
from fairmesh.cli.patch_input import PatchReader
from fairmesh.errors import InputError, service_log

WATCH_SECONDS = 0.2
WATCH_SECONDS_MAX = 30  # A stall is not a cost.
WATCH_COST = 0.05  # The part of its time that the launcher may spend on results for the screen.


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
@flags.htb
@http_flags.options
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
    from fairmesh.cli.unblocked import unblocked_stderr
    from fairmesh.serving.service import thread_of

    http, htb = http_flags.HttpFlags.take(options), options.pop("htb")
    inputs = [instance_path, options["faults"], options["hosts"], htb, *http.files]
    flags.require_outputs(inputs, out, report, options["trace"])
    instance = fairmesh.Instance.load(instance_path)
    if htb is not None:
        options["on_value"] = flags.shaper(htb, options["on_value"])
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

    # A whole result costs in proportion to the network, so a person is shown only some of them.
    reader = on_result if as_json or out is not None or report is not None else None
    try:
        with (
            http.listening() as listener,
            showing_results(as_json) as screen,
            unblocked_stderr(),
            redirect_stdout(sys.stderr),  # Users' code may print, and --json must stay clean.
            showing_log(service_log, "Warning"),
            fairmesh.serve(instance, on_result=reader, **options) as service,
            ExitStack() as cleanup,
        ):
            if listener:
                from fairmesh.web.server import Server
                from fairmesh.web.service_source import ServiceSource

                source = ServiceSource(thread_of(service), Path(instance_path).stem)
                cleanup.callback(Server(listener, source).stop)
            patches = PatchReader(service, screen.erase_echo)
            threading.Thread(target=patches.run, daemon=True).start()
            cleanup.callback(patches.stop)
            shown = None
            while True:
                asked = time.monotonic()
                result = service.result  # It raises if the service has failed.
                if not reader and result is not shown:
                    screen.show(shown := result)
                screen.require_open()
                rest = min((time.monotonic() - asked) / WATCH_COST, WATCH_SECONDS_MAX)
                for _ in range(max(1, round(rest / WATCH_SECONDS))):
                    time.sleep(WATCH_SECONDS)
                    thread_of(service).require_running()
    except Stopped as stopped:
        if latest and report is not None:
            fairmesh.report(*latest, report, title=Path(instance_path).stem)
        if stopped.number != signal.SIGTERM:
            raise
