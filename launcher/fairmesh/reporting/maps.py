"""The network, coloured by load and by benefit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, NullLocator, PercentFormatter

from fairmesh.geometry.backbone import Backbone, link_levels
from fairmesh.geometry.embedding import Embedding
from fairmesh.geometry.ranges import benefit_range, lightest_load
from fairmesh.problem.instance import Instance
from fairmesh.reporting.checked_result import CheckedResult
from fairmesh.reporting.figures import ALARM, INK, figure, short_number, to_uri
from fairmesh.reporting.link_maps import draw_links
from fairmesh_protocol.arrays import Floats, Mask, group_minima, group_sums

DOTS_MAX = 6_000  # More rows than this are drawn as cells.
SPOKES_MAX = 8_000
CELLS_ACROSS = 110
NUMBERED = 5
WIDTH = 10.4

_LOADS = ListedColormap(colormaps["YlOrRd"](np.linspace(0.08, 0.85, 64))).with_extremes(
    over="black"
)
_BENEFITS = ListedColormap(colormaps["YlGnBu_r"](np.linspace(0.08, 0.8, 64)))


def draw(instance: Instance, places: Embedding | Backbone, run: CheckedResult) -> str:
    at = places.at if isinstance(places, Backbone) else places.agents
    extent = np.nanmax(at, axis=0) - np.nanmin(at, axis=0)
    height = float(np.clip(WIDTH / 2 * extent[1] / (extent[0] or extent[1] or 1), 0.9, 5))
    least, most = benefit_range(run.benefits[run.demanding])
    benefits = ScalarMappable(LogNorm(least, most), _BENEFITS.with_extremes(under=ALARM))
    lost = np.array([run.result.x.get(agent) is None for agent in instance.agents])
    with figure(WIDTH, height + 0.7) as fig:
        left, right = panels = fig.subplots(1, 2, sharex=True, sharey=True)
        if isinstance(places, Backbone):
            loads, middles = _draw_backbone(left, right, instance, places, run, benefits, lost)
        else:
            loads, middles = _draw_dots(left, right, instance, places, run, benefits, lost)
        bar: dict[str, Any] = {"location": "bottom", "shrink": 0.7, "aspect": 40, "pad": 0.02}
        fig.colorbar(loads, ax=left, format=PercentFormatter(1, 0), **bar)
        ticks = np.geomspace(least, most, 4)
        label = FuncFormatter(short_number)
        scale = fig.colorbar(benefits, ax=right, extend="max", ticks=ticks, format=label, **bar)
        scale.ax.xaxis.set_minor_locator(NullLocator())
        _number_bottlenecks(left, middles[run.bottlenecks[: min(run.bottleneck_count, NUMBERED)]])
        for axes in panels:
            axes.set_aspect("equal")
            axes.margins(0.05, 0.05 * max(WIDTH / 4 / height, 1))
            axes.set_axis_off()
        return to_uri(fig)


def _draw_backbone(
    left: Axes,
    right: Axes,
    instance: Instance,
    backbone: Backbone,
    run: CheckedResult,
    benefits: ScalarMappable,
    lost: Mask,
) -> tuple[ScalarMappable, Floats]:
    """Returns the scale of loads, and where each resource is."""
    resources, loads = instance.resources, ScalarMappable(Normalize(0, 1 + 1e-9), _LOADS)
    levels = link_levels(instance, np.nan_to_num(run.x), run.benefits)
    crossed = resources.times(lost.astype(np.float64)) > 0
    for axes, scale, figures in ((left, loads, run.loads), (right, benefits, levels)):
        colours = scale.to_rgba(np.nan_to_num(figures).clip(1e-300))
        colours[~np.isfinite(figures) | (run.loads < 1e-6), 3] = 0
        draw_links(axes, backbone, colours, resources.scales, crossed)
    left.set_title("Links, by load")
    right.set_title("Links, by the best benefit that they carry")
    middles, used = np.full((len(run.loads), 2), np.nan), backbone.rows >= 0
    middles[backbone.rows[used]] = backbone.at[backbone.ends[used]].mean(axis=1)
    return loads, middles


def _draw_dots(
    left: Axes,
    right: Axes,
    instance: Instance,
    embedding: Embedding,
    run: CheckedResult,
    benefits: ScalarMappable,
    lost: Mask,
) -> tuple[ScalarMappable, Floats]:
    down, size = instance.resources.scales == 0, float(np.clip(4000 / max(lost.sum(), 1), 1, 36))
    marks: dict[str, Any] = {"c": INK, "zorder": 4, "rasterized": True}
    for axes in (left, right):
        _draw_spokes(axes, instance, embedding)
        axes.scatter(
            embedding.agents[lost, 0],
            embedding.agents[lost, 1],
            s=size,
            marker="x",
            lw=size**0.5 / 4,
            **marks,
        )
    loads = _draw_rows(left, embedding.resources[~down], run.loads[~down], _load_scale, False)
    x, y = embedding.resources[down].T
    left.scatter(x, y, s=40, marker="s", **marks)
    # A logarithmic scale has no place for 0.
    shown = run.benefits[run.demanding].clip(benefits.get_clim()[0] / 2)
    _draw_rows(right, embedding.parties[run.demanding], shown, lambda _: benefits, lowest=True)
    left.set_title("Resources, by load")
    right.set_title("Parties, by benefit")
    return loads, embedding.resources


def _load_scale(loads: Floats) -> ScalarMappable:
    return ScalarMappable(Normalize(lightest_load(loads), 1 + 1e-9), _LOADS)


def _draw_spokes(axes: Axes, instance: Instance, embedding: Embedding) -> None:
    """A line from each agent to each of its resources and parties, unless they would be a blur."""
    tables = (
        (instance.resources.members, embedding.resources),
        (instance.parties.members, embedding.parties),
    )
    count = sum(len(members.items) for members, _ in tables)
    if count <= SPOKES_MAX:
        ends = [np.stack([at[m.row_of], embedding.agents[m.items]], axis=1) for m, at in tables]
        alpha = float(np.clip(300 / count, 0.12, 0.8))
        lines = list(np.concatenate(ends))
        axes.add_collection(
            LineCollection(lines, colors="#9aa5b1", lw=0.6, alpha=alpha, rasterized=True)
        )


def _draw_rows(
    axes: Axes, at: Floats, values: Floats, scale: Callable[[Floats], ScalarMappable], lowest: bool
) -> ScalarMappable:
    """A dot for each row. With too many, a grid of cells, each with its `lowest` or mean value."""
    order = (-values if lowest else values).argsort()
    order = order[np.isfinite(at[order, 0])]
    at, values = at[order], values[order]
    if len(at) <= DOTS_MAX:
        size, colours = float(np.clip(9000 / max(len(at), 1), 6, 130)), scale(values)
        style: dict[str, Any] = {"edgecolors": "white", "lw": 0.6 * (size > 20), "rasterized": True}
        axes.scatter(at[:, 0], at[:, 1], size, colours.to_rgba(values), zorder=3, **style)
        return colours
    low, extent = at.min(axis=0), np.ptp(at, axis=0)
    side = float(extent.max() or 1) / min(CELLS_ACROSS, len(at) ** 0.5 / 2.5) * (1 + 1e-9)
    places = ((at - low) / side).astype(np.int64)
    across, up = places.max(axis=0) + 1
    cells = places[:, 1] * across + places[:, 0]
    counts = np.bincount(cells, minlength=across * up)
    means = group_sums(cells, values, len(counts)) / counts.clip(1)
    grid = group_minima(cells, values, len(counts)) if lowest else means
    colours = scale(grid[counts > 0])
    image = colours.to_rgba(np.ma.masked_where(counts == 0, grid).reshape(up, across))
    corners = (low[0], low[0] + across * side, low[1], low[1] + up * side)
    axes.imshow(image, origin="lower", extent=corners, interpolation="none", zorder=3)
    return colours


def _number_bottlenecks(axes: Axes, places: Floats) -> None:
    """Each label leans another way, since bottlenecks are often side by side."""
    for number, (x, y) in reversed(list(enumerate(places, 1))):
        angle = 2 * np.pi * number / NUMBERED
        if np.isfinite(x):
            axes.annotate(
                str(number),
                (x, y),
                (17 * np.cos(angle), 17 * np.sin(angle)),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=8,
                zorder=5,
                bbox={"boxstyle": "circle,pad=0.2", "fc": "white", "ec": INK, "lw": 0.7},
                arrowprops={"arrowstyle": "-", "color": INK, "lw": 0.7, "shrinkA": 0},
            )
