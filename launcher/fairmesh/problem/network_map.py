"""An instance's key "topology": the nodes that its resources join. It serves only the pictures."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from fairmesh.errors import InputError, quote, suggest
from fairmesh.reading.documents import as_float, require_keys, require_object, tidy_keys


class NetworkMap(NamedTuple):
    nodes: Mapping[str, tuple[float, ...]]  # With x and y, or with neither.
    links: Mapping[str, tuple[str, str]]  # By resource. One that no agent uses may be here too.

    @classmethod
    def from_dict(cls, document: object) -> "NetworkMap":
        fields = tidy_keys(document, '"topology"')
        require_keys(fields, '"topology"', [], ["nodes", "links"])
        nodes, links = (
            require_object(fields.get(key, {}), f'"{key}" in "topology"')
            for key in ("nodes", "links")
        )
        return cls(
            {name: _position(name, at) for name, at in nodes.items()},
            {name: _ends(name, ends, nodes) for name, ends in links.items()},
        )

    def to_entry(self) -> dict[str, Any]:
        """What it adds to an instance file, which is nothing if it is empty."""
        sections = {
            key: {name: list(items[name]) for name in sorted(items)}
            for key, items in (("nodes", self.nodes), ("links", self.links))
        }
        return {"topology": sections} if self.nodes else {}


NO_MAP = NetworkMap({}, {})


def _position(name: str, given: object) -> tuple[float, ...]:
    at = tuple(map(as_float, given)) if isinstance(given, list | tuple) else (math.nan,)
    if len(at) not in (0, 2) or not all(map(math.isfinite, at)):
        raise InputError(
            f'node {quote(name)} in "topology" has no valid position. '
            "Write it as [x, y], or as [] if it is not known."
        )
    return at


def _ends(name: str, given: object, nodes: Mapping[str, object]) -> tuple[str, str]:
    match given:
        case [str(one), str(other)]:
            for end in sorted({one, other} - nodes.keys()):
                remedy = suggest(end, nodes, 'Add it to "nodes".')
                raise InputError(
                    f'link {quote(name)} in "topology" ends at the unknown node {quote(end)}. '
                    + remedy
                )
            return one, other
    raise InputError(f'link {quote(name)} in "topology" needs two ends. Write it as ["A", "B"].')
