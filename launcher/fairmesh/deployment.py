"""A deployment: the launcher hands out local inputs and addresses, and collects the outputs."""

import secrets
import signal
from collections.abc import Sequence
from functools import partial

import trio

from fairmesh.errors import RunError, printable, quote, quote_some
from fairmesh.modes import SPARE_DESCRIPTORS, Layout
from fairmesh.progress import Progress, show_round
from fairmesh.spawning import spawn
from fairmesh_protocol.handshake import NONCE_BYTES, SECRET_BYTES, Credentials, Ends
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.rounds import Outcome, rounds_in_run
from fairmesh_protocol.wire import frame
from fairmesh_runtime.connection import Connection, Disconnected
from fairmesh_runtime.control import (
    CONTROL_BYTES_MAX,
    LAUNCHER,
    AnyAlgorithm,
    Assignment,
    Bootstrap,
    Directory,
    Exited,
    Failed,
    Finished,
    Listening,
    Report,
    Status,
)
from fairmesh_runtime.link import Link, watch
from fairmesh_runtime.spawner import raise_descriptor_limit
from fairmesh_runtime.switchboard import Address, Switchboard

EXIT_NEWS_SECONDS = 0.5  # A dead worker's link breaks just before its exit status is known.
PROGRESS_SECONDS = 0.1


def default_patience(layout: Layout) -> float:
    """Seconds of silence that mean death. A crowded machine is slow, so it gets longer."""
    link_ends = sum(len(block.peers) for block in layout.blocks)
    slots = sum(len(block.resources.homes) + len(block.parties.homes) for block in layout.blocks)
    return 15 + 0.02 * len(layout.workers) + 1e-3 * link_ends + 5e-6 * slots


class Deployment:
    def __init__(
        self, layout: Layout, names: Sequence[str], algorithm: Algorithm, progress: Progress
    ) -> None:
        self._layout, self._names = layout, names
        self._algorithm, self._progress = algorithm, progress
        self._blocks = {block.id: block for block in layout.blocks}
        self._links = [
            Link(Report, partial(self._hear, worker), CONTROL_BYTES_MAX)
            for worker in range(len(layout.workers))
        ]
        self._addresses: dict[int, Address] = {}
        self._statuses: dict[int, Status] = {}
        self._outcomes: dict[int, list[Outcome]] = {}
        self._failure: str | None = None
        self._scope = trio.CancelScope()

    async def run(self, listen: Address, patience: float) -> list[Outcome]:
        """Every block's outcome, in order. Raises RunError unless all went well everywhere."""
        try:
            with self._scope:
                await self._supervise(listen, patience)
        except* OSError as errors:
            self._fail(f"cannot run agents on {listen.host}: {errors.exceptions[0]}")
        outcomes = [outcome for _, some in sorted(self._outcomes.items()) for outcome in some]
        outcomes.sort(key=lambda outcome: outcome.block)
        self._fail_on_losses(outcomes)
        if self._failure:
            raise RunError(self._failure)
        return outcomes

    async def _supervise(self, listen: Address, patience: float) -> None:
        assert isinstance(self._algorithm, AnyAlgorithm)
        workers = list(range(len(self._links)))
        raise_descriptor_limit(2 * len(workers) + SPARE_DESCRIPTORS)
        secret = secrets.token_bytes(SECRET_BYTES)
        credentials = Credentials(secrets.token_bytes(NONCE_BYTES), secret)
        switchboard = Switchboard(credentials)
        for worker, blocks in enumerate(self._layout.workers):
            switchboard.expect(Ends(worker, LAUNCHER))
            self._links[worker].send(frame(Assignment(blocks, listen.host), CONTROL_BYTES_MAX))
        async with (
            switchboard.listening(listen, patience) as address,
            spawn(Bootstrap(credentials, address, self._algorithm, workers, patience)) as exits,
            trio.open_nursery() as background,
        ):
            background.start_soon(watch, self._links, patience)
            background.start_soon(self._watch_exits, exits)
            background.start_soon(self._show_progress)
            async with trio.open_nursery() as nursery:
                for worker in workers:
                    nursery.start_soon(self._carry, worker, switchboard)
            background.cancel_scope.cancel()

    async def _carry(self, worker: int, switchboard: Switchboard) -> None:
        failure = await self._links[worker].run(partial(switchboard.accept, Ends(worker, LAUNCHER)))
        if worker not in self._outcomes:
            await trio.sleep(EXIT_NEWS_SECONDS)
            self._fail(f"{self._name_worker(worker)} was lost: {failure or 'it left early'}")

    def _hear(self, worker: int, report: Report) -> None:
        match report:
            case Listening(address):
                self._addresses[worker] = address
                if len(self._addresses) == len(self._links):
                    self._send_directories()
            case Status():
                self._statuses[worker] = report
            case Finished(outcomes):
                self._outcomes[worker] = outcomes
                self._statuses.pop(worker, None)
                self._links[worker].finish()
            case Failed(_, None, reason):
                self._fail(printable(reason))
            case Failed(block, round_number, reason):
                who = self._name_worker(worker) if block is None else self._name_block(block)
                self._fail(f"{who} failed in round {round_number}: {printable(reason)}")

    def _send_directories(self) -> None:
        workers = list(enumerate(self._layout.workers))
        homes = {block.id: self._addresses[w] for w, blocks in workers for block in blocks}
        for worker, blocks in workers:
            directory = Directory({peer: homes[peer] for block in blocks for peer in block.peers})
            self._links[worker].send(frame(directory, CONTROL_BYTES_MAX))

    async def _watch_exits(self, exits: Connection) -> None:
        try:
            for _ in self._links:
                ended: Exited = await exits.receive(Exited)
                if ended.status != 0 and ended.worker not in self._outcomes:
                    self._fail(f"{self._name_worker(ended.worker)} {_explain(ended.status)}")
        except Disconnected:
            self._fail("the process that starts the agents ended early")

    async def _show_progress(self) -> None:
        total, count = rounds_in_run(self._algorithm), len(self._links)
        while True:
            statuses = self._statuses.values()
            slowest = min((status.round for status in statuses), default=0)
            undone = sum(1 - status.work_done for status in statuses)
            if len(self._addresses) < count:
                self._progress("Starting agents", len(self._addresses) / count)
            elif statuses:
                show_round(self._progress, slowest, total, 1 - undone / count)
            await trio.sleep(PROGRESS_SECONDS)

    def _fail_on_losses(self, outcomes: list[Outcome]) -> None:
        losses = [(outcome.block, loss) for outcome in outcomes for loss in outcome.losses]
        # A block that was cut off for a violation sees only a broken link, so blame comes first.
        for block, loss in sorted(losses, key=lambda found: found[1].offence is None):
            verb = "cut off" if loss.offence else "lost"
            self._fail(
                f"{self._name_block(block)} {verb} {self._name_block(loss.peer)} "
                f"in round {loss.round}: {loss.reason}"
            )

    def _fail(self, reason: str) -> None:
        self._failure = self._failure or f"{reason}."
        self._scope.cancel()

    def _name_block(self, block: int) -> str:
        names = [self._names[agent] for agent in self._blocks[block].agents]
        return (
            f"agent {quote(names[0])}" if len(names) == 1 else f"the worker of {quote_some(names)}"
        )

    def _name_worker(self, worker: int) -> str:
        blocks = self._layout.workers[worker]
        return self._name_block(blocks[0].id) if len(blocks) == 1 else "the process of all agents"


def _explain(status: int) -> str:
    if status > 0:
        return f"exited with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"
