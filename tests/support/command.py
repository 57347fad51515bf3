"""The installed command, run as a user would run it."""

import signal
import subprocess
import sys
import time
from contextlib import chdir, contextmanager, suppress

import psutil
from click.testing import CliRunner

from fairmesh import cli

COMMAND = [sys.executable, "-m", "fairmesh"]


def fairmesh(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options
    )


def succeeds(*arguments, cwd="."):
    """In this process, which saves the imports. Agents still get processes of their own."""
    with chdir(cwd):
        done = CliRunner().invoke(cli.fairmesh, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done.stdout


def hear_hangups():
    """A `preexec_fn`, for a command that must get SIGHUP even if the tests run under nohup."""
    signal.signal(signal.SIGHUP, signal.SIG_DFL)


@contextmanager
def started(*arguments, prefix=(), **options):
    """A launcher in the background. Whatever a failed test leaves of it is killed."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = list(map(str, [*prefix, *COMMAND, *arguments]))
    with psutil.Popen(command, **pipes | options) as launcher:
        try:
            yield launcher
        finally:
            with suppress(psutil.NoSuchProcess):
                launcher.kill()


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def sockets(process, status):
    with suppress(psutil.NoSuchProcess):
        return [found for found in process.net_connections("tcp") if found.status == status]
    return []


def linked_agents(launcher, count):
    """The agent processes, once there are `count` and each has a link besides its control link."""

    def linked():
        family = launcher.children(recursive=True)
        agents = [p for p in family if len(sockets(p, psutil.CONN_ESTABLISHED)) > 1]
        return len(agents) == count and sorted(agents, key=lambda p: p.pid)

    return wait_until(linked)


def alive(processes):
    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    return [process for process in processes if running(process)]
