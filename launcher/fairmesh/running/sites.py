"""The sites of a deployment: this machine, hosts or ranks, each with a spawner and credentials."""

import secrets
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager

import trio

from fairmesh.errors import RunError, quote
from fairmesh.planning.cluster import Cluster
from fairmesh.remote.hosts import Host
from fairmesh.remote.site_client import SiteClient
from fairmesh.remote.ssh import complain
from fairmesh_protocol.handshake import NONCE_BYTES, SECRET_BYTES, Credentials
from fairmesh_runtime.processes.control import LAUNCHER, AnyAlgorithm, Bootstrap, Ticket
from fairmesh_runtime.processes.spawner_client import SpawnerClient, spawn
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.network import Address, is_loopback
from fairmesh_runtime.transport.tls import Identity, network_for

Targets = set[tuple[int, Address]]  # Sites, and where their workers listen.


def new_credentials() -> Credentials:
    return Credentials(secrets.token_bytes(NONCE_BYTES), secrets.token_bytes(SECRET_BYTES))


class Sites:
    def __init__(self, hosts: Sequence[Host], cluster: Cluster, patience: float) -> None:
        self.hosts, self.patience, self._cluster = hosts, patience, cluster
        self.remote = cluster.engine is not None
        self.secured = self.remote or not is_loopback(cluster.listen.host)
        self.spawners: Sequence[SpawnerClient | SiteClient] = []
        self._managers: list[SiteClient] = []
        self._address = cluster.listen
        self._credentials = new_credentials()
        self._identities: dict[int, Identity] = {}
        if self.secured:
            # Slow to import, and loopback needs none.
            from fairmesh.remote.authority import Authority

            issue = Authority().issue
            self._identities = {site: issue(site) for site in range(LAUNCHER, len(hosts))}
        network = network_for(self._identities.get(LAUNCHER))
        self.endpoint = Endpoint(self._credentials, network)

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Every site has a spawner for as long as the block lasts, and no process afterwards."""
        async with self.endpoint.listening(self._cluster.listen, self.patience) as self._address:
            if self._cluster.engine is None:
                async with spawn() as spawner:
                    self.spawners = [spawner]
                    yield
                return
            async with trio.open_nursery() as self._sessions:
                tickets = [self._ticket(site) for site in range(len(self.hosts))]
                self.spawners = self._managers = [self._await_manager(t.site) for t in tickets]
                await self._cluster.engine.start(
                    self.hosts, tickets, self._managers, self._sessions
                )
                yield
                self._sessions.cancel_scope.cancel()

    def started_with(self, site: int) -> Sequence[int]:
        """ssh can reach one host again, but ranks only start all together."""
        return range(len(self.hosts)) if self._cluster.by_rank else [site]

    async def reopen(self, sites: Sequence[int]) -> bool:
        assert self._cluster.engine is not None
        hosts, tickets = [self.hosts[site] for site in sites], list(map(self._ticket, sites))
        managers = list(map(self._await_manager, sites))
        try:
            await self._cluster.engine.start(hosts, tickets, managers, self._sessions)
        except (RunError, OSError):
            for manager in managers:
                await manager.give_up()
            return False
        for site, manager in zip(sites, managers, strict=True):
            self._managers[site] = manager
        return True

    def _ticket(self, site: int) -> Ticket:
        return Ticket(self._credentials, self._identities[site], site, self._address, self.patience)

    def _await_manager(self, site: int) -> SiteClient:
        manager = SiteClient(site, self.endpoint, self.patience)
        self._sessions.start_soon(manager.attend)
        return manager

    async def start_workers(
        self, site: int, algorithm: AnyAlgorithm, workers: list[int], journaled: list[int]
    ) -> None:
        host = self.hosts[site]
        ports = host.ports or range(1)
        bootstrap = Bootstrap(
            credentials=self._credentials,
            identity=self._identities.get(site),
            launcher=self._address,
            listen=Address((host.address or "") if self.remote else self._address.host, ports[0]),
            port_count=len(ports),
            algorithm=algorithm,
            workers=workers,
            patience=self.patience,
            journaled=journaled,
        )
        await self.spawners[site].command(bootstrap)

    async def require_reachable(self, targets: Mapping[int, Targets]) -> None:
        """A firewall found now is an error with a remedy, where later it would be a partition."""
        troubles: dict[int, str] = {}

        async def probe(site: int) -> None:
            for other, address, obstacle in await self._managers[site].probe(sorted(targets[site])):
                troubles[other] = (
                    f"{quote(self.label(site))} cannot reach it at {quote(str(address))}: "
                    f'{quote(obstacle)[1:-1]}. Open that port, or set its "address" and "ports" '
                    "in a host file"
                )

        async with trio.open_nursery() as nursery:
            for site in targets:
                nursery.start_soon(probe, site)
        if troubles:
            raise complain([(Host(self.label(site)), troubles[site]) for site in sorted(troubles)])

    def label(self, site: int) -> str:
        """A rank is known by its machine too."""
        arrival = self._managers[site].arrival if self._cluster.by_rank else None
        return self.hosts[site].name + (f" on {arrival.machine[:64]}" if arrival else "")

    @property
    def advice_on_total_loss(self) -> str:
        flags = (
            "--enable-recovery for Open MPI 4, --runtime-options recoverable for Open MPI 5, "
            "or --kill-on-bad-exit=0 for srun"
        )
        return f". To go on when one rank dies, add {flags}" if self._cluster.by_rank else ""

    def explain_loss(self, site: int) -> str:
        if not self.remote:
            raise RunError("the process that starts the agents ended early")
        return f"its host {quote(self.label(site))} was lost ({self._managers[site].loss})"
