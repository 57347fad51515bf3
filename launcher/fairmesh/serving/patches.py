"""An instance under JSON Merge Patches (RFC 7396)."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from fairmesh.errors import InputError, quote, suggest
from fairmesh.problem.fast_json import Positions
from fairmesh.problem.instance import Instance, read_positions, require_listed, rows_document
from fairmesh.problem.table import PARTIES, RESOURCES
from fairmesh.reading.documents import collector_paused, require_object, tidy_keys

DEPTH_MAX = 8


@dataclass(frozen=True)
class Revision:
    number: int
    instance: Instance
    document: Mapping[str, Any]  # Unlike the instance, it keeps zeros and unused resources.
    patch: Mapping[str, Any] = field(default_factory=dict)  # From the last `whole` to this one.

    @classmethod
    def first(cls, instance: Instance) -> "Revision":
        return cls(0, instance, rows_document(instance))

    @classmethod
    def from_whole(cls, number: int, whole: Mapping[str, Any]) -> "Revision":
        document = {key: value for key, value in whole.items() if key != "positions"}
        return cls(number, Instance.from_dict(whole), document)

    @property
    def whole(self) -> dict[str, Any]:
        return {**self.document, "positions": self.instance.positions}

    def patched(self, patch: object) -> "Revision":
        changes = _tidy(patch)
        moves, before = changes.pop("positions", {}), self.instance.positions
        document = merge(self.document, changes)
        with collector_paused():
            instance = Instance.from_dict(document)
            if moves is not None:
                instance.positions = self._positions(require_object(moves, '"positions"'), instance)
        moved = (before.keys() - instance.positions.keys()).union(moves or ())
        changes["positions"] = {agent: instance.positions.get(agent) for agent in moved}
        return Revision(self.number + 1, instance, document, changes)

    def doubts(self, after: "Revision") -> Iterator[str]:
        """What Merge Patch allows in the next revision's patch, though it looks like a typo."""
        for kind in (RESOURCES, PARTIES):
            rows = self.document[kind.rows]
            for name, row in after.patch.get(kind.rows, {}).items():
                place, known = f"{kind.row} {quote(name)}", rows.get(name, {"agents": {}})
                if name not in rows and row is None:
                    yield f"there is no {place} to remove. {suggest(name, rows)}"
                elif name not in rows and not after.document[kind.rows][name]["agents"]:
                    yield f"the new {place} has no agent. {suggest(name, rows, 'Add one.')}"
                elif row:
                    for key in _removed(row).difference(kind.numbers):
                        hint = suggest(key, kind.numbers, 'An agent goes inside "agents".')
                        yield f"{place} has no {quote(key)} to remove. {hint}"
                    for agent in sorted(_removed(row.get("agents", {})) - known["agents"].keys()):
                        hint = suggest(agent, known["agents"])
                        yield f"{place} has no agent {quote(agent)} to remove. {hint}"
        for key in _removed(after.patch):
            yield f"an instance has no {quote(key)} to remove. {suggest(key, self.whole)}"
        for agent in sorted(_removed(after.patch["positions"]) - self.instance.positions.keys()):
            hint = suggest(agent, self.instance.positions)
            yield f"agent {quote(agent)} has no position to remove. {hint}"
        old, new = self.instance.agents, after.instance.agents
        if joined := set(new).difference(old):
            serving = {new[v] for v in after.instance.parties.members.items.tolist()}
            for agent in sorted(joined - serving):
                hint = suggest(agent, old, "Add it to a party.")
                yield f"the new agent {quote(agent)} serves no party. {hint}"

    def without(self, agents: Collection[str]) -> dict[str, Any]:
        """The patch that takes these agents out, with any party that has no other."""
        for agent in sorted(set(agents) - set(self.instance.agents)):
            raise InputError(f"there is no agent {quote(agent)} to retire. Correct the name.")
        patch: dict[str, Any] = {"resources": {}, "parties": {}}
        for section, rows in patch.items():
            for name, row in self.document[section].items():
                if leaving := row["agents"].keys() & agents:
                    served = any(row["agents"][agent] for agent in row["agents"].keys() - leaving)
                    stays = served or section == "resources"
                    rows[name] = {"agents": dict.fromkeys(leaving)} if stays else None
        return patch

    def _positions(self, moves: Mapping[str, Any], patched: Instance) -> Positions:
        """The position of an agent that leaves goes with it."""
        placed = read_positions({agent: at for agent, at in moves.items() if at is not None})
        require_listed(placed, patched.agents)
        before = self.instance.positions
        return {v: before[v] for v in patched.agents if v in before and v not in moves} | placed


def _tidy(patch: object) -> dict[str, Any]:
    """With the format's own keys as the document spells them, or they would not merge."""
    changes = dict(tidy_keys(patch, "the patch"))
    for kind in (RESOURCES, PARTIES):
        if isinstance(rows := changes.get(kind.rows), Mapping):
            changes[kind.rows] = {
                name: _tidy_row(row, f"{kind.row} {quote(str(name))}")
                for name, row in rows.items()
                if _can_match(name, row)
            }
    return changes


def _tidy_row(row: object, place: str) -> object:
    if not isinstance(row, Mapping):
        return row
    fields = dict(tidy_keys(row, place))
    if isinstance(agents := fields.get("agents"), Mapping):
        fields["agents"] = {v: value for v, value in agents.items() if _can_match(v, value)}
    return fields


def _can_match(name: object, value: object) -> bool:
    """To remove the number 1 does nothing, but in JSON it would come to mean the name "1"."""
    return isinstance(name, str) or value is not None


def _removed(patch: Mapping[str, object]) -> set[str]:
    return {key for key, value in patch.items() if value is None}


def merge(target: object, patch: object, depth: int = 0) -> Any:
    """Neither argument is changed."""
    if not isinstance(patch, Mapping):
        return patch
    if depth > DEPTH_MAX:
        raise InputError("the patch is nested deeper than an instance is. Check its braces.")
    merged = dict(target) if isinstance(target, Mapping) else {}
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = merge(merged.get(key), value, depth + 1)
    return merged
