"""Serving devices as their operator has them: to start, kill and patch, and to wait for."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from random import Random

import trio

from fairmesh.chaos.devices.checks import PatchLedger, agreed_rows, require_nothing_stranded
from fairmesh.chaos.devices.fleet import Fleet
from fairmesh.chaos.devices.history import DeviceHistory, Line
from fairmesh.chaos.history import Document
from fairmesh.chaos.player import Player
from fairmesh.chaos.random_patches import Patch
from fairmesh.chaos.schedules import Schedule
from fairmesh.devices.formats import DeviceFile

QUIET_PATIENCES = 0.5


class Operator(Player):
    fleet: Fleet
    history: DeviceHistory

    def __init__(
        self, schedule: Schedule, homes: Mapping[str, int], files: Sequence[DeviceFile]
    ) -> None:
        super().__init__(schedule, DeviceHistory(schedule.instance))
        self.homes, self.files = homes, files  # As the instance was split.
        self.lines: dict[int, Line] = {}  # The latest of each device.
        self.accepted: Counter[int] = Counter()  # Patches, by device.
        self._ledger = PatchLedger(schedule.instance.to_dict())
        self._running, self._were_full = set[int](), set[int]()

    def note(self, device: int, line: Line) -> None:
        self.lines[device], self._last_news = line, trio.current_time()
        self.degraded |= line["status"] != "ok"
        self.history.note_line(line)

    def views(self) -> Mapping[int, Document]:
        return self.lines

    async def start(self, device: int, fresh: bool = False, clock_error: float = 0) -> None:
        if fresh:
            self.history.forget_revisions(self.files[device].device)
            self._ledger.note_fresh_start()
        with self.in_time(lambda: "a device had not started"):
            await self.fleet.start(device, fresh, clock_error)
        self._running.add(device)

    async def kill(self, device: int) -> None:
        self._running.remove(device)
        await self.fleet.kill(device)

    def set_disk_full(self, device: int, full: bool) -> None:
        self._were_full.add(device)
        self.fleet.set_disk_full(device, full)

    def damage_journal(self, device: int, rng: Random) -> None:
        if journal := self.fleet.journal(device):
            self.fleet.replace_journal(device, journal[: rng.randrange(len(journal))])

    async def patch(self, site: int, patch: Patch) -> bool:
        known = dict(self.lines)
        with self.in_time(lambda: "a device had neither accepted nor refused a patch"):
            accepted = await self.fleet.send(site, patch)
        if accepted:
            self.note_accepted(site, patch, known)
        return accepted

    def note_accepted(self, device: int, patch: Patch, known: Mapping[int, Line]) -> None:
        """`known` has each device's line from before the patch."""
        self.accepted[device] += 1
        if "retire" in patch:
            self._ledger.note_retired(device, patch["retire"][0], known.values())
        else:
            self._ledger.note(device, patch, known[device])

    async def wait_for_lines(self, failure: str, wanted: Callable[[int, Line], object]) -> None:
        """Until each running device's line is as wanted, and none has been printed for a while."""

        def complaint() -> str | None:
            return None if all(wanted(n, self.lines[n]) for n in self._running) else failure

        await self.wait_for_quiet(QUIET_PATIENCES, complaint)

    async def settle_without(self, dead: int) -> None:
        """Wait until its neighbours have given it up, and all that run have settled."""
        await trio.sleep(self.patience)
        name = self.files[dead].device
        await self.wait_for_lines(
            "the devices had not settled without a dead one",
            lambda _, line: (
                line["settled"]
                and (name in line["unreachable"] or not shared_rows(line, self.lines[dead]))
            ),
        )

    async def settle(self) -> None:
        await self.wait_for_lines(
            "the devices had not settled",
            lambda _, line: line["settled"] and line["status"] == "ok",
        )
        lines = self.lines.values()
        for line in lines:
            self.history.require_shown(line["x"], line["device"])
        self._ledger.require_kept(agreed_rows(lines))
        journals = {device: self.fleet.journal(device) for device in self.lines}
        # A full disk empties a journal until its next change, and then the shares cannot be seen.
        if all(journals[device] for device in self._were_full):
            require_nothing_stranded(lines, journals.values())


def shared_rows(line: Line, other: Line) -> list[str]:
    """The resources of one device in which the other has an agent."""
    rows = line["resources"].items()
    return [name for name, row in rows if not other["x"].keys().isdisjoint(row["agents"])]
