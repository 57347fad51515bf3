"""Whether a run fits this machine, which is better known before it starts."""

import os
import resource

from fairmesh.errors import InputError
from fairmesh_runtime.spawner import descriptor_limit
from fairmesh_runtime.switchboard import STRANGERS_MAX

SPARE_DESCRIPTORS = STRANGERS_MAX + 16  # The rest are for standard streams, Trio and listeners.
PROCESS_BYTES = 12 * 2**20  # What a forked agent does not share with the others.


def descriptor_room() -> int:
    return descriptor_limit() - SPARE_DESCRIPTORS


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def require_descriptors(connections: int, what: str, remedy: str, hedge: str = "") -> None:
    if connections > descriptor_room():
        raise InputError(
            f"{what} need {hedge}{connections + SPARE_DESCRIPTORS:,} file descriptors, and the "
            f"limit is {descriptor_limit():,} (ulimit -Hn). {remedy}"
        )


def require_processes(count: int, what: str, remedy: str) -> None:
    require_descriptors(count, what, remedy)  # The launcher has a link to each.
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if count * PROCESS_BYTES > memory:
        raise InputError(
            f"{what} need about {count * PROCESS_BYTES / 2**30:.0f} GiB of memory, "
            f"and this machine has {memory / 2**30:.0f}. {remedy}"
        )
    allowed, _ = resource.getrlimit(resource.RLIMIT_NPROC)
    if allowed != resource.RLIM_INFINITY and 2 * count > allowed:  # Each has a solver thread.
        raise InputError(f"{what} would pass the limit of {allowed:,} (ulimit -u). {remedy}")
