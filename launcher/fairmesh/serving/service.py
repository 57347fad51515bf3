"""A service as a program sees it."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from fairmesh.algorithms import (
    AlgorithmName,
    choose_algorithm,
    find_function,
    require_suited,
    warn_unused,
)
from fairmesh.errors import InputError, service_log
from fairmesh.files import PathLike
from fairmesh.planning.deployment import plan_deployment
from fairmesh.planning.fault_plans import PlanSource
from fairmesh.problem.instance import Instance
from fairmesh.remote.hosts import HostSource
from fairmesh.result import Result
from fairmesh.running.pool import ProcessPool
from fairmesh.running.tracing import open_trace, require_traceable
from fairmesh.serving.patches import Revision
from fairmesh.serving.resume import open_store, resume
from fairmesh.serving.service_thread import ServiceThread
from fairmesh.serving.supervisor import ServiceSettings, ServiceSupervisor
from fairmesh_runtime.agent.callbacks import OnValue, on_own_thread


class Service:
    """What `serve` yields. Any thread may use it, and a callback may do anything but wait."""

    def __init__(self, thread: ServiceThread, calling_back: threading.local) -> None:
        self._thread, self._calling_back = thread, calling_back

    @property
    def instance(self) -> Instance:
        """With every accepted patch applied."""
        return self._thread.revision.instance

    @property
    def result(self) -> Result:
        """The latest, which is feasible for its own revision."""
        if self._thread.last_result and getattr(self._calling_back, "now", False):
            return self._thread.last_result  # A newer one would wait for this very call.
        return self._thread.result()

    def update(self, patch: Mapping[str, Any]) -> int:
        """Apply a JSON Merge Patch and return its revision. A bad one raises InputError."""
        return self._thread.update(patch).revision

    def retire(self, *agents: str) -> int:
        """Remove agents, dead or alive, and the parties that have no other."""
        return self._thread.retire(list(agents)).revision

    def wait_settled(self, timeout: float | None = None) -> Result:
        """The result once the agents have finished with every patch so far, or TimeoutError."""
        return self._thread.wait_settled(timeout)


def thread_of(service: Service) -> ServiceThread:
    """For fairmesh's own use."""
    return service._thread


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
    trace: PathLike | None = None,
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
    with ExitStack() as stack:
        folder, store = stack.enter_context(open_store(state, bool(deployment.cluster.hosts)))
        require_traceable(trace, algorithm, faults, hosts, on_value)
        if store and trace is not None:
            store.require_not_its_own(trace)
        inputs = resume(deployment, folder, store, on_value is not None, fresh)
        require_suited(deployment.algorithm, inputs.revision.instance)
        calling_back = threading.local()

        def announce(result: Result, revision: Revision) -> None:
            assert on_result is not None
            on_result(result, revision.instance)

        def call_back(agent: str, value: float) -> object:
            assert here is not None
            calling_back.now = True
            try:
                return here(agent, value)
            finally:
                calling_back.now = False

        # Only now, so that a start that is refused leaves an earlier trace as it was.
        writer = stack.enter_context(open_trace(trace, service_log.warning))
        settings = ServiceSettings(on_own_thread, here and call_back, beside, folder, store, writer)
        supervisor = ServiceSupervisor(deployment, ProcessPool(deployment), inputs, settings)
        reader = None if on_result is None else announce
        thread = ServiceThread(supervisor, store, bool(exact), reader)
        with thread.running():
            yield Service(thread, calling_back)


def _own_callback(on_value: object) -> OnValue | None:
    """The one to call in this process."""
    if on_value is None or isinstance(on_value, str):
        return None
    if isinstance(on_value, Mapping):
        return lambda agent, value: agent in on_value and on_value[agent](value)
    if not callable(on_value):
        raise InputError("on_value must be a function, a dict of them, or file.py:function.")
    return on_value
