"""Starting a site manager on each host with the system's ssh, as the user has set it up."""

import os
import shlex
import sys
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path

import trio
from msgspec.structs import replace

from fairmesh.errors import RunError, quote
from fairmesh.remote.hosts import Host
from fairmesh.remote.site_client import SiteClient
from fairmesh.remote.subprocesses import LINE_BYTES_MAX, Child, running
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
LOGINS_AT_ONCE = 8  # An sshd, such as a jump host's, starts to turn callers away at ten.
HOSTS_NAMED = 10
SSH_FAILED, NOT_INSTALLED = 255, 97  # Exit statuses.

_INSTALL = "Run `fairmesh install` with this host file, or name another python in it"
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


def running_on(host: Host, script: str) -> AbstractAsyncContextManager[Child]:
    """The script is one line for sh, since the login shell could be any."""
    config = ["-F", host.ssh_config] if host.ssh_config else []
    options = [word for option in _OPTIONS for word in ("-o", option)]
    remote = shlex.join(["sh", "-c", script])
    command = ["ssh", *config, "-T", *options, *_destination(host), remote]
    env = dict(os.environ)
    if os.access(_PROXY_SHELL, os.X_OK):
        env.update(SHELL=str(_PROXY_SHELL), FAIRMESH_SHELL=env.get("SHELL") or "/bin/sh")
    return running(command, host.name, piped=True, env=env)


def _destination(host: Host) -> list[str]:
    """ssh takes an IPv6 address only bare, and not in brackets or in a URI."""
    user, machine, port = host.login
    if ":" not in machine and "[" not in host.name:
        return [host.name]
    return [*(["-p", port] if port else []), "--", user + machine]


def _trial(host: Host) -> str:
    return f"`ssh {' '.join(_destination(host))} true`"


def remote_path(path: str) -> str:
    """As a word for the remote shell, in which only a leading ~ means anything."""
    return '"$HOME"' + shlex.quote(path[1:]) if path.startswith("~/") else shlex.quote(path)


def explain_exit(host: Host, child: Child, status: int) -> str:
    words = child.last_words
    if status in (NOT_INSTALLED, OTHER_EDITION):
        return f"{words}. {_INSTALL}"
    login = _trial(host)
    if status != SSH_FAILED:
        return f"{words or 'it gave no reason'} (exit status {status})"
    if "key verification" in words.lower():
        return f"its host key is unknown or has changed. Check the key with {login}"
    if "denied" in words:
        return f"{words}. Add a key with ssh-copy-id or ssh-add, so that {login} asks nothing"
    return f"{words or 'ssh failed'}. See that the host is up and that {login} works"


def complain(troubles: Sequence[tuple[Host, str]]) -> RunError:
    lines = [f"host {quote(host.name)}: {trouble}" for host, trouble in troubles[:HOSTS_NAMED]]
    if len(troubles) > HOSTS_NAMED:
        lines.append(f"{len(troubles) - HOSTS_NAMED:,} more hosts failed")
    return RunError(".\n".join(lines))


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
        troubles: dict[int, str] = {}

        async def log_in(site: int) -> None:
            async with self._logins:
                session = (self._session, hosts[site], tickets[site], managers[site])
                if trouble := await sessions.start(*session):
                    troubles[site] = str(trouble)

        async with trio.open_nursery() as nursery:
            for site in range(len(hosts)):
                nursery.start_soon(log_in, site)
        if troubles:
            raise complain([(hosts[site], troubles[site]) for site in sorted(troubles)])

    async def _session(
        self,
        host: Host,
        ticket: Ticket,
        manager: SiteClient,
        task_status: trio.TaskStatus[str | None],
    ) -> None:
        """Counts as started, with any trouble, once the site manager has arrived or never will."""
        trouble: str | None = None
        async with (
            running_on(host, _start_command(host)) as child,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(_converse, child, ticket)
            with trio.move_on_after(self._wait) as login:
                await first_of(manager.arrived.wait, child.wait)
            if login.cancelled_caught:
                trouble = (
                    f"it did not answer in {self._wait:g} seconds. "
                    f"See that {_trial(host)} works, or raise --wait"
                )
            elif not manager.arrival:
                trouble = explain_exit(host, child, await child.wait())
            task_status.started(trouble)
            if not trouble:
                child.will_leave = True
                await manager.ended.wait()
                child.will_leave = False
            nursery.cancel_scope.cancel()


def _start_command(host: Host) -> str:
    """Use the first Python that has fairmesh. Ours is there if the file system is shared."""
    installed = f"{VENV}/bin/python"
    pythons = [host.python, installed] if host.python else [installed, sys.executable, "python3"]
    complaint = shlex.quote(f"fairmesh is not installed for {' or '.join(pythons)}")
    return (
        f"for python in {' '.join(map(remote_path, pythons))}; do "
        '"$python" -P -c "import fairmesh_runtime.processes" 2>/dev/null && '
        f'exec "$python" -P -m fairmesh_runtime {EDITION}; done; '
        f"echo {complaint} >&2; exit {NOT_INSTALLED}"
    )


async def _converse(child: Child, ticket: Ticket) -> None:
    stdio, launcher = child.process.stdio, ticket.launcher
    assert stdio is not None and launcher is not None
    heard = b""
    while GREETING not in heard:
        if not (data := await stdio.receive_some()):
            child.tell(heard.strip().rpartition(b"\n")[2])  # Perhaps why there is no shell.
            return
        heard = heard[-LINE_BYTES_MAX:] + data
    carrier, tunnelled = Connection(stdio), is_loopback(launcher.host)
    with suppress(Disconnected):
        await carrier.send(frame(replace(ticket, launcher=None) if tunnelled else ticket))
        await Tunnel(carrier).run(outlet=launcher)
