"""What the blocks' reports add up to. Each costs its own size, however many blocks there are."""

from collections import defaultdict
from collections.abc import Mapping

from msgspec.structs import replace

from fairmesh_protocol.service.rows import Key
from fairmesh_runtime.agent.report import LINK_DOWN, Effort, Report


class Reports:
    def __init__(self) -> None:
        self.latest: dict[int, Report] = {}  # By block, for those that are up.
        self.values: dict[str, float] = {}
        self.duals: dict[int, dict[Key, float]] = defaultdict(dict)  # By block.
        self.spent: dict[int, Effort] = {}  # By block, since this was last cleared.
        self.awaited: dict[int, int] = {}  # The count of updates that a block has yet to reach.
        self.changes = 0  # It rises whenever a value changes or an epoch ends.
        self.messages = 0  # That all blocks have sent.
        self._busy: set[int] = set()
        self._uneven: set[frozenset[int]] = set()  # Links whose ends state different things.

    @property
    def quiet(self) -> bool:
        """Whether every update has been acted on, and every epoch has ended wherever it reached."""
        return not (self.awaited or self._busy or self._uneven)

    def expect(self, block: int) -> None:
        """It has been sent an update."""
        self.awaited[block] = 1 + (self.latest[block].updates if block in self.latest else 0)

    def note(self, report: Report, homes: Mapping[str, int]) -> None:
        block, before = report.block, self.latest.get(report.block, Report(report.block))
        self.latest[block] = replace(report, values={}, left=[], duals={})
        self.values |= {v: value for v, value in report.values.items() if homes.get(v) == block}
        duals = self.duals[block]
        for key, dual in report.duals.items():
            if dual is None:
                duals.pop(key, None)
            else:
                duals[key] = dual
        self.spent[block] = (
            self.spent.get(block, Effort()).plus(report.effort).plus(before.effort, -1)
        )
        self.messages += max(report.effort.messages - before.effort.messages, 0)
        if self.awaited.get(block) == report.updates:
            del self.awaited[block]
        (self._busy.add if report.busy else self._busy.discard)(block)
        self.changes += bool(report.values or (before.busy and not report.busy))
        for peer in before.epochs.keys() | report.epochs.keys():
            self._compare(block, peer)

    def forget(self, block: int) -> None:
        """It is down, or has left."""
        last = self.latest.pop(block, Report(block))
        for facts in (self.duals, self.spent, self.awaited):
            facts.pop(block, None)
        self._busy.discard(block)
        uneven = {peer for link in self._uneven if block in link for peer in link - {block}}
        for peer in uneven.union(last.epochs):
            self._compare(block, peer)

    def cuts(self) -> list[tuple[int, int]]:
        """Each block that goes without a peer which is up, and that peer."""
        return [
            (block, peer)
            for block, report in sorted(self.latest.items())
            for peer, number in sorted(report.epochs.items())
            if number == LINK_DOWN and peer in self.latest
        ]

    def _compare(self, block: int, peer: int) -> None:
        ends = [(self.latest.get(one), other) for one, other in ((block, peer), (peer, block))]
        stated = [report.epochs.get(other) for report, other in ends if report]
        even = stated[0] == stated[1] if len(stated) == 2 else {*stated} <= {None, LINK_DOWN}
        (self._uneven.discard if even else self._uneven.add)(frozenset((block, peer)))
