"""Starting a site manager on each host with the system's ssh, as the user has set it up."""

import os
import shlex
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path

import trio
from msgspec.structs import replace

from fairmesh.errors import RunError, quote
from fairmesh.remote.hosts import Host
from fairmesh.remote.site_client import SiteClient
from fairmesh.remote.subprocesses import LINE_BYTES_MAX, Subprocess, open_subprocess
from fairmesh.threads import first_of
from fairmesh_protocol.limits import EDITION, RELEASE
from fairmesh_protocol.wire import frame
from fairmesh_runtime.__main__ import OTHER_EDITION
from fairmesh_runtime.processes.control import Ticket
from fairmesh_runtime.processes.site_manager import GREETING
from fairmesh_runtime.transport.connection import Connection, Disconnected
from fairmesh_runtime.transport.network import is_loopback
from fairmesh_runtime.transport.tunnel import Tunnel

VENV = f"~/.local/share/fairmesh/{RELEASE}"
LOGINS_AT_ONCE = 8  # An sshd, such as a jump host's, starts to refuse logins at ten.
HOSTS_NAMED = 10
SSH_FAILED, NOT_INSTALLED = 255, 97  # Exit statuses.

_INSTALL_REMEDY = "Run `fairmesh install` with this host file, or name another python in it"
_PROXY_SHELL = Path(__file__).with_name("proxy-shell")

# These override the user's config, which is written for logins at a terminal.
_OPTIONS = (
    "BatchMode=yes",  # No one is there to answer a prompt for each of many hosts.
    "ControlMaster=no",  # Use their shared connection, but never be it: it would end with us.
    "ClearAllForwardings=yes",  # Their own session may hold those ports.
    "PermitLocalCommand=no",
    "IgnoreUnknown=*",  # An older ssh lacks the rest.
    "RemoteCommand=none",
    "SessionType=default",
    "StdinNull=no",
    "ForkAfterAuthentication=no",
)


def open_ssh(host: Host, script: str) -> AbstractAsyncContextManager[Subprocess]:
    """The script is one line for sh, since the login shell could be any."""
    config = ["-F", host.ssh_config] if host.ssh_config else []
    options = [word for option in _OPTIONS for word in ("-o", option)]
    remote = shlex.join(["sh", "-c", script])
    command = ["ssh", *config, "-T", *options, *_destination(host), remote]
    env = dict(os.environ)
    if os.access(_PROXY_SHELL, os.X_OK):
        env.update(SHELL=str(_PROXY_SHELL), FAIRMESH_SHELL=env.get("SHELL") or "/bin/sh")
    return open_subprocess(command, host.name, piped=True, env=env)


def _destination(host: Host) -> list[str]:
    """ssh takes an IPv6 address only bare, and not in brackets or in a URI."""
    user, machine, port = host.login
    if ":" not in machine and "[" not in host.name:
        return [host.name]
    return [*(["-p", port] if port else []), "--", user + machine]


def _test_command(host: Host) -> str:
    return f"`ssh {' '.join(_destination(host))} true`"


def remote_path(path: str) -> str:
    """As a word for the remote shell, in which only a leading ~ means anything."""
    return '"$HOME"' + shlex.quote(path[1:]) if path.startswith("~/") else shlex.quote(path)


def explain_exit(host: Host, child: Subprocess, status: int) -> str:
    line = child.last_line
    if status in (NOT_INSTALLED, OTHER_EDITION):
        return f"{line}. {_INSTALL_REMEDY}"
    login = _test_command(host)
    if status != SSH_FAILED:
        return f"{line or 'it gave no reason'} (exit status {status})"
    if "key verification" in line.lower():
        return f"its host key is unknown or has changed. Check the key with {login}"
    if "denied" in line:
        return f"{line}. Add a key with ssh-copy-id or ssh-add, so that {login} asks nothing"
    return f"{line or 'ssh failed'}. See that the host is up and that {login} works"


def complain(failures: Sequence[tuple[Host, str]]) -> RunError:
    lines = [f"host {quote(host.name)}: {failure}" for host, failure in failures[:HOSTS_NAMED]]
    if len(failures) > HOSTS_NAMED:
        lines.append(f"{len(failures) - HOSTS_NAMED:,} more hosts failed")
    return RunError(".\n".join(lines))


async def on_each_host(
    hosts: Sequence[Host], action: Callable[[int], Awaitable[str | None]], logins: trio.Semaphore
) -> None:
    """`action` gets a host's index, and returns why it failed, if it did. One error names all."""
    failures: dict[int, str] = {}

    async def run(index: int) -> None:
        async with logins:
            if failure := await action(index):
                failures[index] = failure

    async with trio.open_nursery() as nursery:
        for index in range(len(hosts)):
            nursery.start_soon(run, index)
    if failures:
        raise complain([(hosts[index], failures[index]) for index in sorted(failures)])


class Ssh:
    def __init__(self, wait: float) -> None:
        self._wait = wait
        self._logins = trio.Semaphore(LOGINS_AT_ONCE)

    async def start(
        self,
        hosts: Sequence[Host],
        tickets: Sequence[Ticket],
        managers: Sequence[SiteClient],
        sessions: trio.Nursery,
    ) -> None:
        async def log_in(site: int) -> str | None:
            session = (self._session, hosts[site], tickets[site], managers[site])
            failure: str | None = await sessions.start(*session)
            return failure

        await on_each_host(hosts, log_in, self._logins)

    async def _session(
        self,
        host: Host,
        ticket: Ticket,
        manager: SiteClient,
        task_status: trio.TaskStatus[str | None],
    ) -> None:
        """Counts as started once the site manager has arrived, or with the reason it won't."""
        failure: str | None = None
        async with (
            open_ssh(host, _start_command(host)) as child,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(_run_tunnel, child, ticket)
            with trio.move_on_after(self._wait) as login:
                await first_of(manager.arrived.wait, child.wait)
            if login.cancelled_caught:
                failure = (
                    f"it did not answer in {self._wait:g} seconds. "
                    f"See that {_test_command(host)} works, or raise --wait"
                )
            elif not manager.arrival:
                failure = explain_exit(host, child, await child.wait())
            task_status.started(failure)
            if not failure:
                child.exits_by_itself = True
                await manager.ended.wait()
                child.exits_by_itself = False
            nursery.cancel_scope.cancel()


def _start_command(host: Host) -> str:
    """Use the first Python that has fairmesh. Ours is there if the file system is shared."""
    installed = f"{VENV}/bin/python"
    pythons = [host.python, installed] if host.python else [installed, sys.executable, "python3"]
    message = shlex.quote(f"fairmesh is not installed for {' or '.join(pythons)}")
    return (
        f"for python in {' '.join(map(remote_path, pythons))}; do "
        '"$python" -P -c "import fairmesh_runtime.processes" 2>/dev/null && '
        f'exec "$python" -P -m fairmesh_runtime {EDITION}; done; '
        f"echo {message} >&2; exit {NOT_INSTALLED}"
    )


async def _run_tunnel(child: Subprocess, ticket: Ticket) -> None:
    """Skip what the login prints, send the ticket, and then carry the site's tunnelled links."""
    stdio, launcher = child.process.stdio, ticket.launcher
    assert stdio is not None and launcher is not None
    received = b""
    while GREETING not in received:
        if not (data := await stdio.receive_some()):
            child.log_line(received.strip().rpartition(b"\n")[2])  # Perhaps why there is no shell.
            return
        received = received[-LINE_BYTES_MAX:] + data
    connection, tunnelled = Connection(stdio), is_loopback(launcher.host)
    with suppress(Disconnected):
        await connection.send(frame(replace(ticket, launcher=None) if tunnelled else ticket))
        await Tunnel(connection).run(outlet=launcher)
