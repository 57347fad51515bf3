"""A service as a program sees it. It runs on a thread of its own, under any event loop or none."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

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
from fairmesh.planning import limits
from fairmesh.planning.deployment import Deployment, plan_deployment
from fairmesh.planning.fault_plans import PlanSource
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance
from fairmesh.remote.hosts import HostSource
from fairmesh.result import Result
from fairmesh.running.pool import ProcessPool
from fairmesh.serving.patches import Revision
from fairmesh.serving.resume import open_store, resume
from fairmesh.serving.store import Store
from fairmesh.serving.supervisor import ServiceSettings, ServiceSupervisor
from fairmesh.threads import first_of
from fairmesh_protocol.errors import first_error
from fairmesh_runtime.agent.callbacks import OnValue, on_own_thread

WAKE_SECONDS = 0.1  # A signal that lands on another thread is only noticed when this one wakes.


class Service:
    """What `serve` yields. Any thread may use it, and a callback may do anything but wait."""

    def __init__(self, revision: Revision, deployment: Deployment, store: Store | None) -> None:
        self._latest, self._deployment, self._store = revision, deployment, store
        self._result: Result | None = None
        self._ended: BaseException | None = None
        self._patching, self._changed = threading.RLock(), threading.Condition()
        self._closing, self._stopping = False, trio.Event()
        self._offer: Callable[[Revision], None] | None = None
        self._token: trio.lowlevel.TrioToken | None = None

    @property
    def instance(self) -> Instance:
        """With every accepted patch applied."""
        return self._latest.instance

    @property
    def result(self) -> Result:
        """The latest, which is feasible for its own revision."""
        return self._wait_for(lambda result: True, None)

    def update(self, patch: Mapping[str, Any]) -> int:
        """Apply a JSON Merge Patch and return its revision. A bad one raises InputError."""
        with self._patching:
            self._require_running()
            if self._closing:
                raise RunError("the service has stopped.")
            revision = self._latest.patched(patch)
            self._require_fitting(revision.instance)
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
        return self._wait_for(lambda r: bool(r.settled) and (r.revision or 0) >= revision, timeout)

    def _wait_for(self, wanted: Callable[[Result], bool], timeout: float | None) -> Result:
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        with self._changed:
            while True:
                self._require_running()
                if self._result and wanted(self._result):
                    return self._result
                if (left := deadline - time.monotonic()) <= 0:
                    raise TimeoutError(f"the agents had not settled after {timeout:g} seconds")
                self._changed.wait(min(left, WAKE_SECONDS))

    def _require_running(self) -> None:
        if self._ended:
            raise self._ended

    def _require_fitting(self, instance: Instance) -> None:
        algorithm, layout = self._deployment.algorithm, self._deployment.layout
        cluster = self._deployment.cluster
        require_suited(algorithm, instance)
        graph = Hypergraph(instance, algorithm.oblivious)
        limits.require_radius(graph, algorithm, cluster.cores)
        if not cluster.hosts and len(instance.agents) > len(self.instance.agents):
            limits.count_processes(graph, layout.mode, len(layout.workers))

    def _note(self, result: Result) -> None:
        with self._changed:
            self._result = result
            self._changed.notify_all()

    def _run(self, supervisor: ServiceSupervisor) -> None:
        async def stop_when_asked() -> None:
            await self._stopping.wait()
            with trio.move_on_after(self._deployment.patience):
                await supervisor.flush()

        async def main() -> None:
            self._offer, self._token = supervisor.offer, trio.lowlevel.current_trio_token()
            await first_of(supervisor.run, stop_when_asked)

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
        revision, inputs = resume(deployment, folder, store, on_value is not None, fresh)
        require_suited(deployment.algorithm, revision.instance)
        service = Service(revision, deployment, store)

        def announce(result: Result, revision: Revision) -> None:
            if on_result is not None:
                on_result(result, revision.instance)
            service._note(result)

        settings = ServiceSettings(
            announce, on_own_thread, here, beside, folder, store, bool(exact)
        )
        pool = ProcessPool(deployment)
        supervisor = ServiceSupervisor(deployment, pool, inputs, revision, settings)
        thread = threading.Thread(None, service._run, "fairmesh", [supervisor], daemon=True)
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
