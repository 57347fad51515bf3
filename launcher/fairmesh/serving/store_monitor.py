"""Keeping the registry on the disk, and waiting out a disk that cannot be written."""

from collections.abc import Callable
from functools import partial

import trio

from fairmesh.errors import NotStored, service_log
from fairmesh.running.supervisor import Supervisor
from fairmesh.serving.registry import Registry
from fairmesh.serving.store import Store
from fairmesh_runtime.agent.callbacks import Offload
from fairmesh_runtime.transport.backoff import Backoff

STORE_PATIENCES = (0.01, 0.2)  # The shortest and the longest pause before writing again.


class StoreMonitor:
    def __init__(self, supervisor: Supervisor, store: Store, offload: Offload) -> None:
        self._supervisor, self._store, self._offload = supervisor, store, offload
        self._backoff = Backoff(supervisor.deployment.patience, *STORE_PATIENCES)

    async def run(self) -> None:
        store = self._store
        while True:
            await self._supervisor.wait_until(lambda: store.trouble)
            if trouble := store.trouble:
                service_log.warning("%s Until then, patches are refused.", trouble)
            while store.trouble:
                await trio.sleep(self._backoff.next_pause())
                await self._offload(store.retry)
                self._supervisor.announce()
            service_log.warning("the state folder can be written again.")

    async def keep(self, registry: Registry, on_failure: Callable[[], None]) -> None:
        """No block may hear of a member or a home that a restart would not know of.

        Until the start is written there is no patch, and so no change that has to be waited for.
        """
        while registry.changes and self._store.started:
            try:
                await self._offload(partial(self._store.keep, registry))
            except NotStored:
                self._supervisor.announce()
                on_failure()
                await trio.sleep(self._backoff.next_pause())
