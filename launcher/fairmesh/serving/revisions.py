"""An instance under JSON Merge Patches (RFC 7386)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from fairmesh.errors import InputError, quote
from fairmesh.problem.instance import Instance
from fairmesh.reading.documents import collector_paused, require_object

DEPTH_MAX = 8


@dataclass(frozen=True)
class Revision:
    number: int
    instance: Instance
    document: Mapping[str, Any]  # Unlike the instance, it keeps zeros and unused resources.

    @classmethod
    def first(cls, instance: Instance) -> "Revision":
        document = instance.to_dict()
        for name, capacity in instance._unused_capacities.items():
            document["resources"][name] = {"capacity": capacity, "agents": {}}
        return cls(0, instance, document)

    def patched(self, patch: object) -> "Revision":
        """The position of an agent that leaves goes with it."""
        changes = require_object(patch, "the patch")
        document = merge(self.document, changes)
        with collector_paused():
            placed = changes.get("positions")
            positions = document.pop("positions", None)
            instance = Instance.from_dict(document)
            if isinstance(positions, Mapping):
                stays = set(instance.agents).union(placed or ())
                positions = {agent: at for agent, at in positions.items() if agent in stays}
            if positions is not None:
                document["positions"] = positions
                # Only what the patch places has yet to be checked.
                instance = Instance.from_dict(document) if placed is not None else instance
                instance.positions = {a: tuple(map(float, at)) for a, at in positions.items()}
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


def merge(target: object, patch: object, depth: int = 0) -> Any:
    """Neither argument is changed, and the result shares nothing with the patch that could be."""
    if not isinstance(patch, Mapping):
        return list(patch) if isinstance(patch, list) else patch
    if depth > DEPTH_MAX:
        raise InputError("the patch is nested deeper than an instance is. Check its braces.")
    merged = dict(target) if isinstance(target, Mapping) else {}
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = merge(merged.get(key), value, depth + 1)
    return merged
