"""A serving device, as the server sees it: its own agents, in the rows that they are in."""

from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any

import trio

from fairmesh.devices.patches import KINDS, describe_row
from fairmesh.devices.service import DeviceService, DeviceState
from fairmesh.errors import InputError, RunError
from fairmesh.problem.instance import Instance
from fairmesh.reading.syntax import to_json
from fairmesh.serving.changes import Accepted, Changes, Edit, Status, names_to_retire
from fairmesh.web.source import View
from fairmesh_protocol.service.rows import Key


class DeviceSource:
    """Make it, and call `note` after each new state, in the device's own Trio run."""

    def __init__(self, service: DeviceService) -> None:
        self._service, self._token = service, trio.lowlevel.current_trio_token()
        self._watcher: Callable[[Changes], None] | None = None
        self._told = service.state
        self.title = service.state.device

    @property
    def accepted(self) -> int:
        return self._service.accepted

    def has_agent(self, name: str) -> bool:
        return name in self._service.state.x

    def document(self) -> tuple[int, Callable[[], dict[str, Any]]]:
        state = self._service.state
        return state.revision, partial(own_part, state)

    def watch(self, watcher: Callable[[Changes], None]) -> None:
        """Call it in the device's own Trio run too."""
        self._watcher, self._told = watcher, self._service.state
        watcher(Changes(self._status(self._told), dict(sorted(self._told.x.items())), (), {}))

    def note(self) -> None:
        before, self._told = self._told, (state := self._service.state)
        if self._watcher:
            edits = list(_edits(before, state))
            patches = {state.revision: edits} if state.revision != before.revision else {}
            x = {agent: state.x[agent] for agent in state.moved if agent in state.x}
            left = sorted(agent for agent in state.moved if agent not in x)
            self._watcher(Changes(self._status(state), x, left, patches))

    def apply(self, patch: object, expected: Container[int] | None) -> Accepted:
        accepted: Accepted | None = None

        async def apply() -> None:
            nonlocal accepted
            if (names := names_to_retire(patch)) is None:
                accepted = await self._service.update(patch, expected)
            else:
                accepted = await self._service.retire(*names, expected=expected)
            await self._service.flush()  # So that the next request sees it.

        with suppress(trio.RunFinishedError, trio.Cancelled):
            trio.from_thread.run(apply, trio_token=self._token)
        if accepted is None:
            raise RunError("the device has stopped.")
        return accepted

    def view(self) -> View:
        """Its ω is over the parties that are wholly its own, and its loads are its own part."""
        state = self._service.state
        part, rows = own_part(state), state.row_states
        shared = {(KINDS[k].rows, n) for (k, n), row in rows.items() if len(row.devices) > 1}
        benefits = _totals(state, part["parties"], "demand")
        omega = min((b for n, b in benefits.items() if ("parties", n) not in shared), default=None)
        max_load = max(_totals(state, part["resources"], "capacity").values(), default=0.0)
        result = partial(to_json, {**state.to_dict(), "omega": omega, "max_load": max_load})

        @cache
        def instance() -> Instance | None:
            try:
                return Instance.from_dict(part)
            except InputError:
                return None

        x, lost = dict(sorted(state.x.items())), _lost(state)
        return View(state.revision, x, omega, None, max_load, lost, result, instance, shared)

    def _status(self, state: DeviceState) -> Status:
        counts = self._service.messages, len(_lost(state)), len(state.stuck)
        return Status(state.revision, state.settled, *counts, state.disk_error)


def own_part(state: DeviceState) -> dict[str, Any]:
    """In the shape of an instance file. A device file of version 1 has every scale at 1."""
    sections = state.rows()
    for kind in KINDS.values():
        for row in sections[kind.rows].values():
            row[kind.scale] = 1.0 if row[kind.scale] is None else row[kind.scale]
            row["agents"] = {v: given for v, given in row["agents"].items() if v in state.x}
    return {"version": 2, **sections}


def _totals(state: DeviceState, rows: dict[str, Any], scale: str) -> dict[str, float]:
    return {
        name: sum(state.x[v] * (given or 0) for v, given in row["agents"].items()) / row[scale]
        for name, row in rows.items()
        if row[scale]
    }


def _lost(state: DeviceState) -> dict[str, str]:
    """The agents in its rows whose devices do not answer."""
    rows = filter(None, map(state.row_states.get, state.cut_off))
    agents = (v for row in rows for v in row.members if v.home in state.unreachable_ids)
    return {agent.name: "its device does not answer" for agent in sorted(agents)}


def _edits(before: DeviceState, after: DeviceState) -> Iterator[Edit]:
    def describe(state: DeviceState, key: Key) -> dict[str, Any] | None:
        row = state.row_states.get(key)
        is_ours = row is not None and row.has_member_on(state.origin.contact.id)
        return describe_row(state.origin, row) if row and is_ours else None

    for key in sorted(after.edited):
        rows = describe(before, key), describe(after, key)
        if rows[0] != rows[1]:
            yield Edit(KINDS[key[0]].rows, key[1], *rows)
