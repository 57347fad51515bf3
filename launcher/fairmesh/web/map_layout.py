"""Where the live page draws things. It is sent again only when the network's shape changes."""

import secrets
from base64 import b64encode
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fairmesh.geometry.backbone import find_backbone
from fairmesh.geometry.embedding import embed
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import Table
from fairmesh_protocol.arrays import Floats

EDGES_MAX = 6000  # More lines between agents and their rows would only be a grey haze.


def pack(numbers: ArrayLike) -> str:
    """As a browser's Float32Array, which holds each index of a network exactly."""
    with np.errstate(over="ignore"):
        return b64encode(np.asarray(numbers, "<f4").tobytes()).decode()


class Layout:
    def __init__(self, instance: Instance) -> None:
        self.id, self._instance = secrets.token_hex(8), instance
        self.backbone = find_backbone(instance)

    def fits(self, instance: Instance) -> bool:
        drawn = self._instance
        return instance is drawn or (
            instance.agents == drawn.agents
            and _same_shape(instance.resources, drawn.resources)
            and _same_shape(instance.parties, drawn.parties)
            and instance.network_map == drawn.network_map
            and instance.positions == drawn.positions
        )

    def to_dict(self) -> dict[str, Any]:
        instance = self._instance
        names = {
            "agents": instance.agents,
            "resources": instance.resources.names,
            "parties": instance.parties.names,
        }
        return {"id": self.id, "names": names, **(self._links() or self._points())}

    def _links(self) -> dict[str, Any] | None:
        if not (backbone := self.backbone):
            return None
        links = {key: pack(getattr(backbone, key)) for key in ("ends", "rows", "lanes")}
        at = {"nodes": _scaled(backbone.at)[0]}
        return {
            "by_position": backbone.by_position,
            "nodes": backbone.nodes,
            "at": at,
            "links": links,
        }

    def _points(self) -> dict[str, Any]:
        instance, places = self._instance, embed(self._instance)
        tables = {"resources": instance.resources, "parties": instance.parties}
        points = _scaled(places.agents, places.resources, places.parties)
        few = sum(len(table.members.items) for table in tables.values()) <= EDGES_MAX
        edges = {
            section: pack(np.column_stack([table.members.row_of, table.members.items]))
            for section, table in tables.items()
            if few
        }
        at = dict(zip(("agents", *tables), points, strict=True))
        return {"by_position": places.by_position, "at": at, "edges": edges}


def _same_shape(one: Table, other: Table) -> bool:
    return (
        one.names == other.names
        and np.array_equal(one.members.starts, other.members.starts)
        and np.array_equal(one.members.items, other.members.items)
    )


def _scaled(*groups: Floats) -> list[str]:
    """From 0 to at most 1, with north up."""
    flipped = [points * (1, -1) for points in groups]
    every = np.concatenate(flipped)
    corner = np.nanmin(every, axis=0)
    size = float(np.nanmax(every - corner)) or 1.0
    return [pack((points - corner) / size) for points in flipped]
