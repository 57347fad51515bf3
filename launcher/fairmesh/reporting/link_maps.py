"""A backbone's nodes and links, coloured by load and by benefit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from fairmesh.errors import printable
from fairmesh.geometry.backbone import Backbone
from fairmesh.reporting.figures import INK
from fairmesh_protocol.arrays import Floats, Mask

LABEL_CHARACTERS = 16
LABELS_MAX = 60
LABEL_SIZE = 0.0125, 0.034  # Of a letter, as parts of a panel's width.
UNUSED = (0.8, 0.82, 0.85, 1)


def draw_links(
    axes: Axes, backbone: Backbone, colours: Floats, capacities: Floats, lost: Mask
) -> None:
    """The arrays go by resource. A colour whose alpha is 0 stands for no figure."""
    rows, at = backbone.rows, backbone.at
    used, widest = rows >= 0, float(np.clip(26 / len(rows) ** 0.5, 1.1, 4.5))
    down = used & (capacities[rows] == 0)
    widths = widest * (0.45 + 0.55 * np.sqrt(used * capacities[rows] / (capacities.max() or 1)))
    painted = np.where((used & (colours[rows, 3] > 0))[:, None], colours[rows], UNUSED)
    lines, size = at[backbone.ends], _panel_width(at)
    along = lines[:, 1] - lines[:, 0]
    aside = along[:, ::-1] * (-1, 1) / np.hypot(*along.T).clip(1e-300)[:, None]
    lines = lines + (aside * backbone.lanes[:, None] * widest * size / 330)[:, None]
    heavy = len(rows) > 2000
    axes.add_collection(
        LineCollection(
            list(lines[~down]), colors=painted[~down], lw=widths[~down], rasterized=heavy
        )
    )
    axes.add_collection(LineCollection(list(lines[down]), colors=INK, lw=1.2, linestyles="dashed"))
    x, y = lines[used & lost[rows]].mean(axis=1).T
    axes.scatter(x, y, s=22, c=INK, marker="x", lw=1, zorder=4)
    x, y = at.T
    axes.scatter(x, y, s=6 + 2 * widest**2, c="white", ec=INK, lw=0.7, zorder=3, rasterized=heavy)
    _label_nodes(axes, backbone, size)


def _panel_width(at: Floats) -> float:
    return float(np.ptp(at, axis=0).max()) or 1.0


def _label_nodes(axes: Axes, backbone: Backbone, size: float) -> None:
    """The best connected first, and none that would cover another."""
    degrees, boxes = np.bincount(backbone.ends.ravel()), list[tuple[float, float, float]]()
    for node in (-degrees).argsort(kind="stable")[: 10 * LABELS_MAX].tolist():
        name, (x, y) = backbone.nodes[node], backbone.at[node] / size
        label = printable(name[:LABEL_CHARACTERS]) + "…" * (len(name) > LABEL_CHARACTERS)
        half = (len(label) + 1) * LABEL_SIZE[0] / 2
        if any(abs(x - u) < half + w and abs(y - v) < LABEL_SIZE[1] for u, v, w in boxes):
            continue
        boxes.append((x, y, half))
        halo = [withStroke(linewidth=2, foreground="white")]
        place = {"xy": backbone.at[node], "xytext": (0, 5), "textcoords": "offset points"}
        axes.annotate(label, **place, ha="center", fontsize=6.5, path_effects=halo, zorder=4)
        if len(boxes) == LABELS_MAX:
            break
