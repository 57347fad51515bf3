"""The program that ssh or a cluster's launch command runs: it becomes a site manager.

    python -m fairmesh_runtime EDITION                 the ticket comes on standard input
    python -m fairmesh_runtime EDITION FOLDER COUNT    the ticket is a file in FOLDER

The first argument and `OTHER_EDITION` stay as they are, so that any two releases can tell that
they differ.
"""

import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

import trio

from fairmesh_protocol.limits import EDITION
from fairmesh_protocol.wire import decode
from fairmesh_runtime.processes.control import Ticket
from fairmesh_runtime.processes.site_manager import SiteManager, serve_over_ssh
from fairmesh_runtime.processes.spawner import descriptor_limit, raise_descriptor_limit
from fairmesh_runtime.transport.network import is_loopback

OTHER_EDITION = 96  # An exit status.

# The first that is set counts. MPI comes first, since its ranks inherit a batch script's variables.
RANK_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMI_ID", "PMI_SIZE"),
    ("PMIX_RANK", ""),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("JOB_COMPLETION_INDEX", ""),
)


def main(edition: str, folder: str = "", count: str = "0") -> int:
    if edition != EDITION:
        _say(f"this is fairmesh {EDITION} (release/protocol), and the launcher is {edition}")
        return OTHER_EDITION
    raise_descriptor_limit(descriptor_limit())
    if folder:
        return _serve_as_rank(Path(folder), int(count))
    if trouble := trio.run(serve_over_ssh):
        _say(f"cannot reach the launcher: {trouble}")
    return bool(trouble)


def _serve_as_rank(folder: Path, count: int) -> int:
    rank, rank_count = _rank()
    if rank is not None and rank >= count:
        _say(f"rank {rank} is spare, since the run has {count} workers")
        return 0
    ticket = _claim(folder, range(count) if rank is None else range(rank, rank + 1))
    if ticket is None and not folder.exists():
        remedy = "start fairmesh in a folder that all nodes share"
        _say(f"cannot see {folder}. Unless the launcher has given up for another reason, {remedy}")
        return 1
    if ticket is None:  # Not a failure, for which the engine would end the other ranks.
        _say("another process has taken this rank already")
        return 0
    assert ticket.launcher is not None
    if os.environ.keys() & {"PMI_RANK", "PMI_ID"}:
        _hide_death_from_hydra()
    if trouble := trio.run(SiteManager(ticket, ticket.launcher, None).run, rank_count):
        if is_loopback(ticket.launcher.host):
            trouble = "that is a loopback address, which only its own machine can reach"
        _say(f"cannot reach the launcher at {ticket.launcher}: {trouble}. Check --listen")
    return bool(trouble)


def _hide_death_from_hydra() -> None:
    """MPICH's launcher ends all ranks when a signal kills one, whatever its flags say.

    So go on as a child, under a small parent whose exit status is 0 in that case.
    """
    if os.fork():
        parent = "import os, sys; sys.exit(os.WEXITSTATUS(os.wait()[1]))"
        os.execv(sys.executable, [sys.executable, "-ISc", parent])


def _rank() -> tuple[int | None, int | None]:
    for names in RANK_VARIABLES:
        rank, count = (os.environ.get(name, "") for name in names)
        if rank.isdecimal():
            return int(rank), int(count) if count.isdecimal() else None
    return None, None


def _claim(folder: Path, ranks: range) -> Ticket | None:
    """Only one process can remove a file, so a ticket is used once and its key does not linger."""
    for rank in ranks:
        with suppress(FileNotFoundError):
            ticket: Ticket = decode((path := folder / str(rank)).read_bytes(), Ticket)
            if os.access(folder, os.W_OK):
                path.unlink()
            return ticket
    return None


def _say(text: str) -> None:
    print(f"{socket.gethostname()}: {text}.", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
