"""An instance under JSON Merge Patches (RFC 7386)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from fairmesh.errors import InputError, quote
from fairmesh.problem.clean_json import Positions
from fairmesh.problem.instance import Instance, read_positions, require_listed, rows_document
from fairmesh.reading.documents import collector_paused, require_object, tidy_keys

DEPTH_MAX = 8


@dataclass(frozen=True)
class Revision:
    number: int
    instance: Instance
    document: Mapping[str, Any]  # Unlike the instance, it keeps zeros and unused resources.

    @classmethod
    def first(cls, instance: Instance) -> "Revision":
        return cls(0, instance, rows_document(instance))

    def patched(self, patch: object) -> "Revision":
        changes = dict(tidy_keys(patch, "the patch"))
        moves = changes.pop("positions", {})
        document = merge(self.document, changes)
        with collector_paused():
            instance = Instance.from_dict(document)
            if moves is not None:
                instance.positions = self._positions(require_object(moves, '"positions"'), instance)
        return Revision(self.number + 1, instance, document)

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
