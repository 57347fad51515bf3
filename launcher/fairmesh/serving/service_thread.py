"""A service on a thread of its own, so that it runs under any event loop or none."""

import threading
import time
from collections.abc import Awaitable, Callable, Container, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeVar

import trio

from fairmesh.errors import NAMES_SHOWN, NotStored, RunError, service_log
from fairmesh.result import Result
from fairmesh.serving.changes import Accepted, Changes, require_revision
from fairmesh.serving.growth import GrowthCheck
from fairmesh.serving.patches import Revision
from fairmesh.serving.publisher import Published, Publisher
from fairmesh.serving.store import Store
from fairmesh.serving.supervisor import ServiceSupervisor
from fairmesh.threads import first_of
from fairmesh_protocol.errors import first_error
from fairmesh_runtime.agent.callbacks import on_own_thread

WAKE_SECONDS = 0.1  # A signal that lands on another thread is only noticed when this one wakes.

T = TypeVar("T")
ResultReader = Callable[[Result, Revision], object]


class _Limit(NamedTuple):
    seconds: float
    deadline: float


class ServiceThread:
    """Its methods block, and any other thread may call them."""

    def __init__(
        self,
        supervisor: ServiceSupervisor,
        store: Store | None,
        exact: bool,
        reader: ResultReader | None,  # With none, results are made only when they are asked for.
    ) -> None:
        self.revision = supervisor.inputs.revision  # The latest that was accepted.
        self.settled: int | None = None  # The present revision, while it has settled or halted.
        self._supervisor, self._store, self._reader = supervisor, store, reader
        announce = None if reader is None else self._announce
        self._publisher = Publisher(
            supervisor, on_own_thread, exact, announce, self._note_settled, self._note_first
        )
        self._growth = GrowthCheck(supervisor.deployment)
        self.last_result: Result | None = None
        self._on_request = reader is None
        self._asked = self._answered = 0  # Counts of requests for a result.
        self._ended: BaseException | None = None
        self._patching, self._changed = threading.RLock(), threading.Condition()
        self._closing, self._stopping, self._asking = False, trio.Event(), trio.Event()
        self._token: trio.lowlevel.TrioToken | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """The block starts once the agents are up."""
        thread = threading.Thread(None, self._run, "fairmesh", daemon=True)
        thread.start()
        try:
            self.result()
            yield
            self.require_running()
        finally:
            self._stop(thread)
            self._ended = self._ended or RunError("the service has stopped.")

    def update(self, patch: object, expected: Container[int] | None = None) -> Accepted:
        with self._patching:
            self.require_running()
            if self._closing:
                raise RunError("the service has stopped.")
            require_revision(self.revision.number, expected)
            revision = self.revision.patched(patch)
            self._growth.require_fitting(self.revision, revision)
            if self._store:
                self._keep(self._store, revision)
            doubts = list(islice(self.revision.doubts(revision), NAMES_SHOWN + 1))
            self.revision = revision
            self._call_soon(partial(self._supervisor.offer, revision))
        if doubts[NAMES_SHOWN:]:
            doubts[NAMES_SHOWN] = "there is more of that kind in its patch."
        for doubt in doubts:
            service_log.warning("revision %d: %s", revision.number, doubt)
        return Accepted(revision.number, doubts)

    def retire(self, agents: list[str], expected: Container[int] | None = None) -> Accepted:
        with self._patching:
            return self.update(self.revision.without(agents), expected)

    def wait_settled(self, timeout: float | None) -> Result:
        revision = self.revision.number
        limit = None if timeout is None else _Limit(timeout, time.monotonic() + timeout)
        while True:
            if self._on_request:
                self._wait_for(lambda: self.settled is not None and self.settled >= revision, limit)
            result = self.result(limit)
            halted = len(result.lost) == len(result.x) and self._supervisor.halted
            if (result.settled or halted) and (result.revision or 0) >= revision:
                return result
            if not self._on_request:
                self._wait_for(lambda seen=result: self.last_result is not seen, limit)  # type: ignore[misc]

    def result(self, limit: _Limit | None = None) -> Result:
        """With a reader, it is the last that the reader has had, or else the first."""
        with self._changed:
            self._asked = asked = self._asked + self._on_request
        if self._on_request:
            self._call_soon(lambda: self._asking.set())
        self._wait_for(lambda: self.last_result is not None and self._answered >= asked, limit)
        assert self.last_result is not None
        return self.last_result

    def published(self) -> Published:
        """The latest result with its revision, whatever a reader has had."""
        return self._call(self._publisher.latest)

    def watch(self, watcher: Callable[[Changes], None]) -> None:
        """It is called on the service's thread, so it must be quick."""

        async def start() -> None:
            self._supervisor.feed.watch(watcher)
            self._supervisor.announce()

        self._call(start)

    def require_running(self) -> None:
        if self._ended:
            raise self._ended

    def _keep(self, store: Store, revision: Revision) -> None:
        try:
            store.accept(revision)
        except NotStored:
            self._call_soon(self._supervisor.announce)  # So that its status tells of the disk.
            raise

    def _call_soon(self, function: Callable[[], None]) -> None:
        if self._token:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(function)

    def _call(self, function: Callable[[], Awaitable[T]]) -> T:
        try:
            return trio.from_thread.run(function, trio_token=self._token)
        except (trio.RunFinishedError, trio.Cancelled):
            raise RunError("the service has stopped.") from None

    def _wait_for(self, condition: Callable[[], bool], limit: _Limit | None) -> None:
        with self._changed:
            while True:
                self.require_running()
                if condition():
                    return
                if limit and time.monotonic() >= limit.deadline:
                    raise TimeoutError(
                        f"the agents had not settled after {limit.seconds:g} seconds"
                    )
                self._changed.wait(
                    min(limit.deadline - time.monotonic() if limit else 1, WAKE_SECONDS)
                )

    def _announce(self, result: Result, revision: Revision) -> None:
        assert self._reader is not None
        self._reader(result, revision)
        self._note(result)

    def _note(self, result: Result, answered: int = 0) -> None:
        with self._changed:
            self.last_result, self._answered = result, answered
            self._changed.notify_all()

    def _note_first(self, result: Result) -> None:
        """A reader that stalls from the start must not keep the service from starting."""
        with self._changed:
            if self.last_result is None:
                self._note(result)

    def _note_settled(self, revision: int | None) -> None:
        if revision != self.settled:
            with self._changed:
                self.settled = revision
                self._changed.notify_all()

    def _run(self) -> None:
        supervisor, publisher = self._supervisor, self._publisher

        async def answer_requests() -> None:
            while True:
                self._asking = trio.Event()
                if (asked := self._asked) > self._answered:
                    self._note((await publisher.latest()).result, asked)
                else:
                    await self._asking.wait()

        async def stop_when_asked() -> None:
            await self._stopping.wait()
            with trio.move_on_after(supervisor.deployment.patience):
                await supervisor.flush()
                await publisher.flush()

        async def main() -> None:
            self._token = trio.lowlevel.current_trio_token()
            results = answer_requests if self._on_request else publisher.run
            await first_of(supervisor.run, results, stop_when_asked)

        try:
            trio.run(main)
        except BaseException as error:
            self._ended = first_error(error)

    def _stop(self, thread: threading.Thread) -> None:
        with self._patching:
            self._closing = True
        while thread.is_alive():
            self._call_soon(self._stopping.set)
            thread.join(WAKE_SECONDS)
