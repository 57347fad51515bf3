"""The spawner: it imports once, forks the workers, and outlives none of them.

Its standard input closes however the launcher ends, even by SIGKILL, and the spawner
then kills what it forked. It never runs Trio itself, because a fork inside Trio fails.
Nor does it run users' code, whose threads, children and random state a fork would lose or copy.
"""

import gc
import os
import resource
import select
import signal
import sys
import tempfile
import traceback
from contextlib import suppress

import trio

from fairmesh_protocol.limits import FRAME_BYTES_MAX
from fairmesh_protocol.wire import FrameReader, decode, frame
from fairmesh_runtime.agent.user_code import Imported
from fairmesh_runtime.processes.control import Bootstrap, Exited, Respawn, Wake
from fairmesh_runtime.processes.worker_process import WorkerProcess

STDIN, STDOUT, STDERR = 0, 1, 2
DESCRIPTORS_WANTED = 2**20
_SIGNALS = (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


def descriptor_limit() -> int:
    """How many descriptors a process may have once it has asked for them."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    return DESCRIPTORS_WANTED if hard == resource.RLIM_INFINITY else min(hard, DESCRIPTORS_WANTED)


def raise_descriptor_limit(wanted: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):  # Some systems cap it below what they call unlimited.
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, descriptor_limit()), hard))


class Spawner:
    def __init__(self) -> None:
        self._frames = FrameReader()
        while (body := self._frames.next_frame(FRAME_BYTES_MAX)) is None:
            if not self._read():
                sys.exit(1)
        self._bootstrap: Bootstrap = decode(body, Bootstrap)
        self._pids: dict[int, int] = {}  # By worker.
        self._to_wake: set[int] = set()
        # Nameless files, so that not even SIGKILL leaves one behind.
        self._journals = {
            worker: tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            for worker in self._bootstrap.journaled
        }

    def run(self) -> None:
        self._reports = os.dup(STDOUT)
        os.dup2(STDERR, STDOUT)  # Whatever users' code prints must not get among the frames.
        sys.stdout = sys.stderr
        self._bootstrap.algorithm.preload()
        gc.freeze()  # Or each child's collector would write to, and so copy, the shared pages.
        gc.set_threshold(50_000)  # Thousands of long-lived tasks make frequent collections costly.
        try:
            for worker in self._bootstrap.workers:
                self._fork(worker)
            self._supervise()
        except BrokenPipeError:
            pass  # The launcher is gone.
        except OSError as error:
            sys.exit(f"fairmesh: cannot start over {len(self._pids)} processes: {error.strerror}")
        finally:
            for pid in self._pids.values():
                os.kill(pid, signal.SIGKILL)
            for pid in self._pids.values():
                os.waitpid(pid, 0)
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            with suppress(ProcessLookupError):  # What users' code started is in our group.
                os.killpg(os.getpid(), signal.SIGTERM)

    def _read(self) -> bool:
        self._frames.feed(data := os.read(STDIN, 2**16))
        return bool(data)

    def _fork(self, worker: int) -> None:
        if pid := os.fork():
            self._pids[worker] = pid
            return
        status = 1
        try:
            os.dup2(os.open(os.devnull, os.O_RDONLY), STDIN)
            os.close(self._reports)
            signal.set_wakeup_fd(-1)
            with suppress(OSError):  # A sandbox may forbid it.
                self._advise_scheduler(worker)
            for number in _SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            if generator := sys.modules.get("numpy.random"):
                generator.seed()  # Python reseeds its own after a fork, and numpy does not.
            if isinstance(self._bootstrap.algorithm, Imported):
                self._bootstrap.algorithm.load()
            trio.run(WorkerProcess(self._bootstrap, worker, self._journals.get(worker)).run)
            status = 0
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)

    def _advise_scheduler(self, worker: int) -> None:
        """Linux takes processes that wake each other for ones that should share a core."""
        workers, cores = self._bootstrap.workers, sorted(os.sched_getaffinity(0))
        if len(workers) > len(cores):  # Then at least, a message need not preempt its sender.
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        elif worker in workers:
            os.sched_setaffinity(0, cores[workers.index(worker) :: len(workers)])

    def _supervise(self) -> None:
        """Obey the launcher and report deaths, until our input closes or we are told to stop."""
        signals, wakeup = os.pipe()
        os.set_blocking(wakeup, False)
        signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
        for number in _SIGNALS:
            signal.signal(number, lambda *_: None)
        poll = select.poll()  # `select` takes no descriptor above 1,023, and journals are many.
        for descriptor in (STDIN, signals):
            poll.register(descriptor, select.POLLIN)
        while True:
            self._reap()
            self._obey()
            readable = dict(poll.poll())
            if STDIN in readable and not self._read():
                return
            if signals in readable and set(os.read(signals, 2**16)) != {signal.SIGCHLD}:
                return

    def _reap(self) -> None:
        while self._pids and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            pid, status = ended
            worker = next(worker for worker, known in self._pids.items() if known == pid)
            del self._pids[worker]
            os.write(self._reports, frame(Exited(worker, os.waitstatus_to_exitcode(status))))

    def _obey(self) -> None:
        while (body := self._frames.next_frame(FRAME_BYTES_MAX)) is not None:
            command = decode(body, Wake | Respawn)
            if isinstance(command, Wake):
                self._to_wake.add(command.worker)
                continue
            if earlier := self._pids.pop(command.worker, None):
                os.kill(earlier, signal.SIGKILL)  # Two incarnations could spend a share twice.
                os.waitpid(earlier, 0)
            self._fork(command.worker)
        for worker in self._to_wake & self._pids.keys():
            with suppress(ChildProcessError):
                if os.waitid(os.P_PID, self._pids[worker], os.WSTOPPED | os.WNOHANG):
                    os.kill(self._pids[worker], signal.SIGCONT)
                    self._to_wake.remove(worker)


if __name__ == "__main__":
    raise_descriptor_limit(descriptor_limit())
    Spawner().run()
    os._exit(0)  # The launcher waits for this, and there is nothing to tidy up.
