"""A service as a program sees it. It runs on a thread of its own, under any event loop or none."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, NamedTuple

import trio

from fairmesh.algorithms import (
    AlgorithmName,
    choose_algorithm,
    find_function,
    require_suited,
    warn_unused,
)
from fairmesh.errors import NAMES_SHOWN, InputError, RunError, service_log
from fairmesh.files import PathLike
from fairmesh.planning.deployment import Deployment, plan_deployment
from fairmesh.planning.fault_plans import PlanSource
from fairmesh.problem.instance import Instance
from fairmesh.remote.hosts import HostSource
from fairmesh.result import Result
from fairmesh.running.pool import ProcessPool
from fairmesh.serving.growth import GrowthCheck
from fairmesh.serving.patches import Revision
from fairmesh.serving.publisher import Publisher
from fairmesh.serving.resume import open_store, resume
from fairmesh.serving.store import Store
from fairmesh.serving.supervisor import ServiceSettings, ServiceSupervisor
from fairmesh.threads import first_of
from fairmesh_protocol.errors import first_error
from fairmesh_runtime.agent.callbacks import OnValue, on_own_thread

WAKE_SECONDS = 0.1  # A signal that lands on another thread is only noticed when this one wakes.


class _Limit(NamedTuple):
    seconds: float
    deadline: float


class Service:
    """What `serve` yields. Any thread may use it, and a callback may do anything but wait."""

    def __init__(self, revision: Revision, deployment: Deployment, store: Store | None) -> None:
        self._latest, self._deployment, self._store = revision, deployment, store
        self._growth = GrowthCheck(deployment)
        self._result: Result | None = None
        self._on_request = False  # Whether results are made only when they are asked for.
        self._asked = self._answered = 0  # Counts of such requests.
        self._settled: int | None = None  # The present revision, while it has settled.
        self._ended: BaseException | None = None
        self._patching, self._changed = threading.RLock(), threading.Condition()
        self._closing, self._stopping, self._asking = False, trio.Event(), trio.Event()
        self._calling_back = threading.local()
        self._offer: Callable[[Revision], None] | None = None
        self._token: trio.lowlevel.TrioToken | None = None

    @property
    def instance(self) -> Instance:
        """With every accepted patch applied."""
        return self._latest.instance

    @property
    def result(self) -> Result:
        """The latest, which is feasible for its own revision."""
        if self._result and getattr(self._calling_back, "now", False):
            return self._result  # A newer one would wait for this very call.
        return self._latest_result(None)

    def update(self, patch: Mapping[str, Any]) -> int:
        """Apply a JSON Merge Patch and return its revision. A bad one raises InputError."""
        with self._patching:
            self._require_running()
            if self._closing:
                raise RunError("the service has stopped.")
            revision = self._latest.patched(patch)
            self._growth.require_fitting(self._latest, revision)
            if self._store:
                self._store.accept(revision)
            doubts = list(islice(self._latest.doubts(revision), NAMES_SHOWN + 1))
            self._latest = revision
            assert self._token is not None and self._offer is not None
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._offer, revision)
        for doubt in doubts[:NAMES_SHOWN]:
            service_log.warning("revision %d: %s", revision.number, doubt)
        if doubts[NAMES_SHOWN:]:
            service_log.warning(
                "revision %d: there is more of that kind in its patch.", revision.number
            )
        return revision.number

    def retire(self, *agents: str) -> int:
        """Remove agents, dead or alive, and the parties that have no other."""
        with self._patching:
            return self.update(self._latest.without(agents))

    def wait_settled(self, timeout: float | None = None) -> Result:
        """The result once the agents have finished with every patch so far, or TimeoutError."""
        revision = self._latest.number
        limit = None if timeout is None else _Limit(timeout, time.monotonic() + timeout)
        while True:
            if self._on_request:
                self._wait_for(
                    lambda: self._settled is not None and self._settled >= revision, limit
                )
            result = self._latest_result(limit)
            if result.settled and (result.revision or 0) >= revision:
                return result
            if not self._on_request:
                self._wait_for(lambda seen=result: self._result is not seen, limit)  # type: ignore[misc]

    def _latest_result(self, limit: _Limit | None) -> Result:
        with self._changed:
            self._asked = asked = self._asked + self._on_request
        if self._on_request and self._token:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(lambda: self._asking.set())
        self._wait_for(lambda: self._result is not None and self._answered >= asked, limit)
        assert self._result is not None
        return self._result

    def _wait_for(self, condition: Callable[[], bool], limit: _Limit | None) -> None:
        with self._changed:
            while True:
                self._require_running()
                if condition():
                    return
                if limit and time.monotonic() >= limit.deadline:
                    raise TimeoutError(
                        f"the agents had not settled after {limit.seconds:g} seconds"
                    )
                self._changed.wait(
                    min(limit.deadline - time.monotonic() if limit else 1, WAKE_SECONDS)
                )

    def _require_running(self) -> None:
        if self._ended:
            raise self._ended

    def _note(self, result: Result, answered: int = 0) -> None:
        with self._changed:
            self._result, self._answered = result, answered
            self._changed.notify_all()

    def _note_settled(self, revision: int | None) -> None:
        if revision != self._settled:
            with self._changed:
                self._settled = revision
                self._changed.notify_all()

    def _run(self, supervisor: ServiceSupervisor, publisher: Publisher) -> None:
        async def answer_requests() -> None:
            while True:
                self._asking = trio.Event()
                if (asked := self._asked) > self._answered:
                    self._note(await publisher.latest(), asked)
                else:
                    await self._asking.wait()

        async def stop_when_asked() -> None:
            await self._stopping.wait()
            with trio.move_on_after(self._deployment.patience):
                await supervisor.flush()

        async def main() -> None:
            self._offer, self._token = supervisor.offer, trio.lowlevel.current_trio_token()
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
            with suppress(trio.RunFinishedError):
                if self._token:
                    self._token.run_sync_soon(self._stopping.set)
            thread.join(WAKE_SECONDS)


@contextmanager
def serve(
    instance: Instance,
    algorithm: AlgorithmName = None,
    *,
    radius: int | None = None,
    rounds: int | None = None,
    fill: bool = False,
    oblivious: bool = False,
    gap: float | None = None,
    mode: str | None = None,
    workers: int | None = None,
    faults: PlanSource | None = None,
    hosts: HostSource | None = None,
    launch_with: str | Sequence[str] | None = None,
    listen: str = "127.0.0.1",
    wait: float | None = None,
    patience: float | None = None,
    exact: bool = False,
    state: PathLike | None = None,
    fresh: bool = False,
    on_value: OnValue | Mapping[str, Callable[[float], object]] | str | None = None,
    on_result: Callable[[Result, Instance], object] | None = None,
) -> Iterator[Service]:
    """Keep agents running for the length of a `with` block, which starts once they are up."""
    chosen = choose_algorithm(algorithm, radius, rounds, fill, oblivious, gap)
    options = (mode, workers, faults, patience, hosts, launch_with, listen, wait)
    deployment = plan_deployment(instance, chosen, *options, serving=True)
    here = _own_callback(on_value)
    beside = find_function(on_value, "callback") if isinstance(on_value, str) else None
    if state is None:
        warn_unused("a service with no --state", fresh=fresh)
    with open_store(state, remote=bool(deployment.cluster.hosts)) as (folder, store):
        inputs = resume(deployment, folder, store, on_value is not None, fresh)
        require_suited(deployment.algorithm, inputs.revision.instance)
        service = Service(inputs.revision, deployment, store)
        service._on_request = on_result is None

        def announce(result: Result, revision: Revision) -> None:
            assert on_result is not None
            on_result(result, revision.instance)
            service._note(result)

        def call_back(agent: str, value: float) -> object:
            assert here is not None
            service._calling_back.now = True
            try:
                return here(agent, value)
            finally:
                service._calling_back.now = False

        settings = ServiceSettings(on_own_thread, here and call_back, beside, folder, store)
        supervisor = ServiceSupervisor(deployment, ProcessPool(deployment), inputs, settings)
        reader = None if on_result is None else announce
        publisher = Publisher(supervisor, on_own_thread, bool(exact), reader, service._note_settled)
        thread = threading.Thread(
            None, service._run, "fairmesh", [supervisor, publisher], daemon=True
        )
        thread.start()
        try:
            _ = service.result
            yield service
            service._require_running()
        finally:
            service._stop(thread)
            service._ended = service._ended or RunError("the service has stopped.")


def _own_callback(on_value: object) -> OnValue | None:
    """The one to call in this process."""
    if on_value is None or isinstance(on_value, str):
        return None
    if isinstance(on_value, Mapping):
        return lambda agent, value: agent in on_value and on_value[agent](value)
    if not callable(on_value):
        raise InputError("on_value must be a function, a dict of them, or file.py:function.")
    return on_value
