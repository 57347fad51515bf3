"""The spawner: it imports once, forks the workers, and outlives none of them.

Its standard input is its lifeline. That closes however the launcher ends, even by SIGKILL, and
the spawner then kills what it forked. It never runs Trio itself, because a fork inside Trio fails.
"""

import gc
import os
import resource
import select
import signal
import sys
import traceback
from contextlib import suppress
from typing import NoReturn

import trio

from fairmesh_protocol.limits import FRAME_BYTES_MAX
from fairmesh_protocol.wire import FrameReader, decode, frame
from fairmesh_runtime.control import Bootstrap, Exited
from fairmesh_runtime.worker import Worker

STDIN, STDOUT, STDERR = 0, 1, 2
DESCRIPTORS_WANTED = 2**20


def descriptor_limit() -> int:
    """How many descriptors a process may have once it has asked for them."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    return DESCRIPTORS_WANTED if hard == resource.RLIM_INFINITY else min(hard, DESCRIPTORS_WANTED)


def raise_descriptor_limit(wanted: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):  # Some systems cap it below what they call unlimited.
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, descriptor_limit()), hard))


def main() -> None:
    bootstrap = _read_bootstrap()
    raise_descriptor_limit(descriptor_limit())
    bootstrap.algorithm.preload()
    gc.freeze()  # Or each child's collector would write to, and so copy, the shared pages.
    gc.set_threshold(50_000)  # Thousands of long-lived tasks make frequent collections costly.
    workers: dict[int, int] = {}
    try:
        for index in bootstrap.workers:
            if (pid := os.fork()) == 0:
                _become_worker(bootstrap, index)
            workers[pid] = index
        _supervise(workers)
    except BrokenPipeError:
        pass  # The launcher is gone.
    except OSError as error:
        sys.exit(f"fairmesh: cannot start more than {len(workers)} processes: {error.strerror}")
    finally:
        for pid in workers:
            os.kill(pid, signal.SIGKILL)
        for pid in workers:
            os.waitpid(pid, 0)


def _read_bootstrap() -> Bootstrap:
    frames = FrameReader()
    while (body := frames.next_frame(FRAME_BYTES_MAX)) is None:
        if not (data := os.read(STDIN, 2**16)):
            sys.exit(1)
        frames.feed(data)
    bootstrap: Bootstrap = decode(body, Bootstrap)
    return bootstrap


def _become_worker(bootstrap: Bootstrap, index: int) -> NoReturn:
    status = 1
    try:
        os.dup2(os.open(os.devnull, os.O_RDONLY), STDIN)
        os.dup2(STDERR, STDOUT)  # The spawner's own output carries frames.
        sys.stdout = sys.stderr  # Unbuffered, for users' prints.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        trio.run(Worker(bootstrap, index).run)
        status = 0
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def _supervise(workers: dict[int, int]) -> None:
    """Report each worker's end, until none is left, the lifeline closes or we are told to stop."""
    signals, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    while True:
        while workers and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            pid, status = ended
            os.write(STDOUT, frame(Exited(workers.pop(pid), os.waitstatus_to_exitcode(status))))
        if not workers:
            return
        readable, _, _ = select.select([STDIN, signals], [], [])
        if STDIN in readable or set(os.read(signals, 2**16)) != {signal.SIGCHLD}:
            return


if __name__ == "__main__":
    main()
