"""`fairmesh serve` as a process that can be killed and started again, with a log of all it does."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from fairmesh.chaos.audit import Audit
from fairmesh.errors import RunError
from fairmesh.problem.instance import Instance
from fairmesh.result import Result
from fairmesh.serving.patches import Revision
from fairmesh_runtime.faults.simulator import Hung

POLL_SECONDS = 0.005
END_SECONDS = 30
# One append is atomic, so the log has the order in which things happened.
CALLBACK = """
import json, time

def apply(agent, value):
    time.sleep(0.002)
    with open({log!r}, "a") as log:
        log.write(json.dumps([agent, value]) + "\\n")
"""


class ServedCommand:
    def __init__(self, folder: Path, instance: Instance, seconds: float) -> None:
        """No wait lasts longer than `seconds`."""
        self.folder, self._seconds, self._log = folder, seconds, folder / "log"
        instance.save(folder / "instance.json")
        (folder / "callback.py").write_text(CALLBACK.format(log=str(self._log)))
        self._log.touch()
        self.audit, self._audited = Audit(instance), 0
        self._sent: list[Revision] = []
        self.results: list[Result] = []  # Since it last started.
        self.shown = 0  # The highest revision in any result.

    def start(self, flags: Sequence[str]) -> None:
        folder = self.folder
        words = [sys.executable, "-m", "fairmesh", "serve", f"{folder}/instance.json", "--json"]
        words += [*flags, f"--state={folder}/state", f"--on-value={folder}/callback.py:apply"]
        with (self.folder / "errors").open("w") as errors:
            self._process = subprocess.Popen(
                words,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
            )
        self.results, self._reader = [], threading.Thread(target=self._read)
        self._reader.start()

    def send(self, revision: Revision) -> None:
        self._sent.append(revision)
        self._append({"sent": len(self._sent) - 1})
        with suppress(BrokenPipeError):  # The next wait says why.
            print(json.dumps(revision.patch), file=self._process.stdin, flush=True)

    def wait_for(self, wanted: Callable[[Result], object], failure: str = "it hung") -> Result:
        deadline = time.monotonic() + self._seconds
        while not (self.results and wanted(result := self.results[-1])):
            if self._process.poll() is not None:
                raise RunError(f"the service ended: {(self.folder / 'errors').read_text()[-300:]}")
            if time.monotonic() > deadline:
                raise Hung(f"after {self._seconds:g} seconds, {failure}")
            time.sleep(POLL_SECONDS)
        return result

    def end(self, number: signal.Signals, with_workers: bool = False) -> None:
        """Then it audits the log so far."""
        family = _descendants(self._process.pid)
        self._process.send_signal(number)
        if with_workers:
            _kill(family)
        deadline = time.monotonic() + END_SECONDS
        while (left := [pid for pid in (self._process.pid, *family) if _is_running(pid)]) and (
            time.monotonic() < deadline
        ):
            time.sleep(POLL_SECONDS)
        _kill(left)
        self._reader.join()
        with suppress(BrokenPipeError), self._process:
            pass
        if left:
            raise RunError("a process outlived the service")
        self._audit()

    def _read(self) -> None:
        assert self._process.stdout is not None
        for line in self._process.stdout:
            if line.endswith("\n"):
                result = Result.from_dict(json.loads(line))
                self._append(
                    {"shown": result.revision, "settled": result.settled, "lost": result.lost}
                )
                self.results.append(result)

    def _append(self, entry: object) -> None:
        with self._log.open("a") as log:
            log.write(json.dumps(entry) + "\n")

    def _audit(self) -> None:
        lines = self._log.read_text().splitlines()
        entries, self._audited = map(json.loads, lines[self._audited :]), len(lines)
        for entry in entries:
            match entry:
                case [agent, value]:
                    self.audit.give(agent, value)
                case {"sent": index}:
                    self.audit.send(self._sent[index].number, self._sent[index].instance)
                case {"shown": revision, "settled": settled, "lost": lost}:
                    if revision < self.shown:
                        raise RunError(f"revision {self.shown} was lost")
                    self.shown = revision
                    if settled:
                        self.audit.note_in_force(revision, lost)


def _descendants(pid: int) -> list[int]:
    children: list[int] = []
    with suppress(OSError):
        for path in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, path.read_text().split())
    return [each for child in children for each in (child, *_descendants(child))]


def _is_running(pid: int) -> bool:
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def _kill(pids: Sequence[int]) -> None:
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
