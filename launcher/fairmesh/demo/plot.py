"""The demo's picture: throughput against the allocation, beside the same traffic left to TCP."""

import io
from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fairmesh.demo.measurements import Measurements, Samples
from fairmesh.demo.scenario import FLOWS, PHASES
from fairmesh.reporting.charts import COLOURS
from fairmesh.reporting.figures import FAINT, RULE, figure

FORMATS = ("png", "svg", "pdf")


def draw(measured: Measurements, file_format: str) -> bytes:
    with figure(11, 4.2) as fig:
        shaped, plain = fig.subplots(1, 2, sharey=True)
        keys = []
        for flow, colour in zip(FLOWS, COLOURS, strict=False):
            steps = measured.allocation(flow.name)
            edges, rates = [steps[0][0], *(end for _, end, _ in steps)], [s[2] for s in steps]
            shaped.stairs(rates, edges, baseline=None, color=colour, lw=1, ls="dashed")
            _draw_flow(shaped, measured.shaped[flow.name], colour)
            _draw_flow(plain, measured.plain[flow.name], colour)
            count = f"{flow.connections} connection{'s' * (flow.connections > 1)}"
            label = f"{flow.name}: {' and '.join(flow.links)}, {count}"
            keys.append(Line2D([], [], color=colour, lw=2, label=label))
        keys.append(Line2D([], [], color=FAINT, lw=1, ls="dashed", label="allocated"))
        shaped.set(ylabel="Mbit/s received", ylim=(0, 1.25 * max(PHASES[0].capacities.values())))
        for axes, title in ((shaped, "With fairmesh"), (plain, "Without")):
            axes.set_title(title, fontweight="bold")
            _mark_phases(axes, measured.boundaries)
        fig.legend(handles=keys, loc="outside lower center", ncols=len(keys), fontsize=9)
        fig.savefig(picture := io.BytesIO(), format=file_format, dpi=130)
    return picture.getvalue()


def _draw_flow(axes: Axes, samples: Samples, colour: str) -> None:
    times = [(start + end) / 2 for start, end, _ in samples]
    axes.plot(times, [rate for *_, rate in samples], color=colour, lw=1.8)


def _mark_phases(axes: Axes, boundaries: list[float]) -> None:
    axes.set(xlabel="Seconds", xlim=(0, boundaries[-1]), xticks=boundaries)
    for phase, (start, end) in zip(PHASES, pairwise(boundaries), strict=True):
        capacities = ", ".join(f"{link} {rate:g}" for link, rate in phase.capacities.items())
        label, place = f"{phase.title}\n{capacities}", axes.get_xaxis_transform()
        axes.text(
            (start + end) / 2, 1, label, size=8, c=FAINT, ha="center", va="top", transform=place
        )
        axes.axvline(start, color=RULE, lw=0.8, zorder=0)
