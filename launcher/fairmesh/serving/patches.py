"""An instance under JSON Merge Patches (RFC 7396)."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fairmesh.errors import InputError, quote
from fairmesh.problem.instance import Instance, require_coefficient_count, rows_document
from fairmesh.problem.network_map import NetworkMap
from fairmesh.problem.table import RESOURCES, RowSpec
from fairmesh.reading.documents import collector_paused, tidy_keys
from fairmesh.serving.document import SECTIONS, Document, Position, Row, RowKey, plain_row
from fairmesh.serving.doubts import find_doubts, require_known_rows
from fairmesh.serving.excerpt import excerpt, row_changes
from fairmesh.serving.lazy_instance import LazyInstance

__all__ = ["Revision", "RowSpec", "merge"]

DEPTH_MAX = 8


@dataclass(frozen=True, eq=False)
class Revision:
    """It never changes, so any thread may read it.

    A patch costs in proportion to the rows that it touches and to their agents' memberships.
    Only `whole`, `names` and the first use of `instance` cost in proportion to the network.
    """

    number: int
    _document: Document = field(repr=False)
    _instance: LazyInstance = field(repr=False)
    patch: Mapping[str, Any] = field(default_factory=dict)  # From the last `whole` to this one.
    touched: list[RowKey] = field(default_factory=list)  # The rows that it may have changed.

    @classmethod
    def first(cls, instance: Instance) -> "Revision":
        with collector_paused():
            return cls._of(0, instance, rows_document(instance))

    @classmethod
    def from_whole(cls, number: int, whole: Mapping[str, Any]) -> "Revision":
        with collector_paused():
            instance, given = Instance.from_dict(whole), tidy_keys(whole, "the instance")
            rows = {
                section: {
                    name: plain_row(tidy_keys(row, section)) for name, row in given[section].items()
                }
                for section in SECTIONS
            }
            return cls._of(number, instance, {"version": int(given["version"]), **rows})

    @classmethod
    def _of(cls, number: int, instance: Instance, rows: Mapping[str, Any]) -> "Revision":
        document = Document.of(rows, instance)
        return cls(number, document, LazyInstance(instance))

    @property
    def instance(self) -> Instance:
        return self._instance.get(self._document)

    @property
    def whole(self) -> dict[str, Any]:
        """Unlike the instance, it keeps zeros and unused resources."""
        with collector_paused():
            return self._document.to_dict()

    @property
    def agent_count(self) -> int:
        return self._document.agent_count

    @property
    def coefficient_count(self) -> int:
        return self._document.coefficient_count

    @property
    def party_count(self) -> int:
        """Of the parties with a demand above 0."""
        return self._document.party_count

    def row(self, section: str, name: str) -> RowSpec | None:
        """None if there is no such row, or it has no member."""
        row = self._document.spec((section, name))
        return row if row and row.agents else None

    def as_in_file(self, key: RowKey) -> Row | None:
        return self._document.get(key)

    def names(self, section: str) -> Iterator[str]:
        """Of the rows that have a member, in the instance's order."""
        rows = self._document.sections[section]
        return (name for name in sorted(rows) if any(rows[name]["agents"].values()))

    def rows_of(self, agent: str) -> Collection[RowKey]:
        """Those in which its coefficient is above 0."""
        return self._document.rows_of(agent)

    def patched(self, patch: object) -> "Revision":
        changes, before = _tidy(patch), self._document
        require_known_rows(before, changes)
        merged = merge(excerpt(before, changes), changes)
        part = Instance.from_dict(merged)
        rows = {
            (section, name): None if change is None else plain_row(merged[section][name])
            for (section, name), change in row_changes(changes)
            if change is not None or name in before.sections[section]
        }
        after = replace(before.with_rows(rows), version=int(merged["version"]))
        if "topology" in changes:
            after = replace(after, network_map=part.network_map)
            # The patch that is kept must lead to this from the topology as `whole` spells it.
            changes["topology"] = _difference(before.network_map, part.network_map)
        require_coefficient_count(after.coefficient_count)

        asked = changes.get("positions", {})
        if asked is None:
            asked = dict.fromkeys(before.positions)
        # Merging knows nothing of agents that leave, so the patch must remove their positions.
        members = (agent for key in rows for agent in before.coefficients(key))
        moves: dict[str, Position | None] = {
            **{v: None for v in members if v in before.positions and v not in after.positions},
            **{v: None for v, at in asked.items() if at is None and isinstance(v, str)},
            **part.positions,
        }
        changes["positions"] = dict(sorted(moves.items()))
        after = after.with_positions(moves)
        instance = self._instance.after(rows, after)
        return Revision(self.number + 1, after, instance, changes, list(rows))

    def doubts(self, after: "Revision") -> Iterator[str]:
        """What Merge Patch allows in the next revision's patch, though it looks like a typo."""
        return find_doubts(self._document, after.patch, after._document)

    def without(self, agents: Collection[str]) -> dict[str, Any]:
        """The patch that takes these agents out, with any party that has no other."""
        document = self._document
        leaving: dict[RowKey, dict[str, None]] = {}
        for agent in sorted(agents):
            if not document.is_agent(agent):
                raise InputError(f"there is no agent {quote(agent)} to retire. Correct the name.")
            for key in document.mentions[agent]:
                leaving.setdefault(key, {})[agent] = None
        patch: dict[str, Any] = {section: {} for section in SECTIONS}
        for (section, name), gone in leaving.items():
            coefficients = document.coefficients((section, name))
            served = any(value for agent, value in coefficients.items() if agent not in gone)
            patch[section][name] = {"agents": gone} if served or section == RESOURCES.rows else None
        return patch


def _difference(old: NetworkMap, new: NetworkMap) -> dict[str, Any]:
    return {
        key: dict.fromkeys(before.keys() - after.keys())
        | {name: list(value) for name, value in after.items() if before.get(name) != value}
        for key, before, after in zip(NetworkMap._fields, old, new, strict=True)
    }


def _tidy(patch: object) -> dict[str, Any]:
    """With the format's own keys as the document spells them, or they would not merge."""
    changes = dict(tidy_keys(patch, "the patch"))
    for kind in SECTIONS.values():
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


def merge(target: object, patch: object, in_place: bool = False, depth: int = 0) -> Any:
    """The patch is never changed, and the target only `in_place`."""
    if not isinstance(patch, Mapping):
        return patch
    if depth > DEPTH_MAX:
        raise InputError("the patch is nested deeper than an instance is. Check its braces.")
    merged = target if isinstance(target, Mapping) else {}
    merged = merged if in_place and isinstance(merged, dict) else dict(merged)
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = merge(merged.get(key), value, in_place, depth + 1)
    return merged
