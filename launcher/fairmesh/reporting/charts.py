"""Benefits, progress, traffic and faults. Users' names go in the page, never in a picture."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import (
    EngFormatter,
    FuncFormatter,
    MaxNLocator,
    NullFormatter,
    PercentFormatter,
)

from fairmesh.checking.exact import central_lp
from fairmesh.problem.instance import Instance
from fairmesh.reporting.checked_result import CheckedResult
from fairmesh.reporting.figures import ALARM, FAINT, figure, short_number, to_uri
from fairmesh.result import Result
from fairmesh_protocol.arrays import Floats
from fairmesh_runtime.faults.kinds import Kind

# One for each result. They can be told apart with the common kinds of colour blindness.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#333333", "#999933")
SIZE = (5.1, 3.1)
POINTS_MAX = 500
RATIO_MAX = 50  # A party further than this from its fair share is drawn at the edge.
SHORT = 0.9  # Of its fair share. A party with less is drawn in red.
FAULTS_SHOWN = 20


def spread(runs: Sequence[CheckedResult]) -> str:
    with figure(*SIZE) as fig:
        axes = fig.subplots()
        for run, colour in zip(runs, COLOURS, strict=False):
            _draw_ranked(axes, run.benefits[run.demanding], colour)
        ceiling = _mark_ceiling(axes, runs)
        highest = max(float(run.benefits.max(initial=0)) for run in runs)
        floor = ceiling or min(run.result.omega for run in runs)
        if 0 < 20 * floor < highest:  # Or the worst-off, who matter, would lie flat on the axis.
            axes.set_yscale("symlog", linthresh=floor)
            axes.yaxis.set_major_formatter(FuncFormatter(short_number))
            axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set(xlim=(0, 1), ylim=(0, None), xlabel="Parties, worst-off first", ylabel="Benefit")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(axis="y")
        return to_uri(fig)


def shortfalls(runs: Sequence[CheckedResult]) -> str | None:
    """Each party's benefit as a fraction of its fair share, in ascending order."""
    if runs[0].result.fairness is None:
        return None
    with figure(*SIZE) as fig:
        axes = fig.subplots()
        for run, colour in zip(runs, COLOURS, strict=False):
            _draw_ranked(axes, run.of_fair[run.demanding], colour)
        axes.axhline(1, color=FAINT, linewidth=1, linestyle=":")
        axes.set(xlim=(0, 1), ylim=(0, 2), xlabel="Parties, furthest below first")
        axes.set_ylabel("Of the fair share")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(axis="y")
        return to_uri(fig)


def against_fair_shares(run: CheckedResult) -> str | None:
    """A dot for each party. They are drawn as pixels, so their number does not swell the page."""
    shown = run.fair > 0
    if not shown.any():
        return None
    fair, fractions = run.fair[shown], run.of_fair[shown].clip(1 / RATIO_MAX, RATIO_MAX)
    reach = max(fractions.max(), 1 / fractions.min(), 1.2) ** 1.1
    with figure(2 * SIZE[0], SIZE[1]) as fig:
        axes = fig.subplots()
        axes.set(xscale="log", yscale="log", xlabel="Fair share", ylabel="Of the fair share")
        axes.set(xlim=(fair.min() / 1.2, fair.max() * 1.2), ylim=(1 / reach, reach))
        axes.axhline(1, color=FAINT, linewidth=1, linestyle=":")
        size = float(np.clip(6000 / len(fair), 3, 36))
        colours = np.where((fractions < SHORT)[:, None], to_rgb(ALARM), to_rgb(COLOURS[0]))
        axes.scatter(fair, fractions, size, colours, alpha=0.6, lw=0, rasterized=True, zorder=3)
        axes.set_xticks(np.geomspace(*axes.get_xlim(), 7))
        step = max(step for step in (1.1, 1.2, 2, 10) if step <= reach)
        axes.set_yticks([1 / step, 1, step])
        axes.xaxis.set_major_formatter(FuncFormatter(short_number))
        axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
        axes.minorticks_off()
        axes.grid(axis="y")
        return to_uri(fig)


def _draw_ranked(axes: Axes, values: Floats, colour: str) -> None:
    if count := len(values):
        ranks = np.unique(np.linspace(0, count - 1, POINTS_MAX).astype(int))
        edges = np.append(ranks, count) / count
        axes.stairs(np.sort(values)[ranks], edges, baseline=None, color=colour, linewidth=2)


def progress(instance: Instance, runs: Sequence[CheckedResult]) -> str:
    """ω by round. An algorithm that reports none keeps the safe values until the escrow rounds."""
    safe = 0 if instance.program.omega_is_zero else central_lp(instance).safe_omega
    with figure(*SIZE) as fig:
        axes = fig.subplots()
        for run, colour in zip(runs, COLOURS, strict=False):
            result = run.result
            samples = [(m.round, m.value) for m in result.omega_by_round]
            path = np.array([(0, safe), *samples, (result.rounds, result.omega)])
            axes.plot(*path[:-1].T, color=colour, linewidth=1.6)
            style = "default" if samples else "steps-post"
            axes.plot(*path[-2:].T, color=colour, linewidth=1.6, linestyle=":", drawstyle=style)
            axes.plot(result.rounds, result.omega, "o", color=colour, clip_on=False)
        _mark_ceiling(axes, runs)
        _by_round(axes, "ω")
        return to_uri(fig)


def traffic(runs: Sequence[CheckedResult]) -> str | None:
    if not any(run.result.bytes and run.result.bytes_by_round for run in runs):
        return None
    with figure(*SIZE) as fig:
        axes = fig.subplots()
        for run, colour in zip(runs, COLOURS, strict=False):
            path = np.array([(0, 0), *((m.round, m.value) for m in run.result.bytes_by_round)])
            axes.plot(*path.T, color=colour, linewidth=2)
        axes.yaxis.set_major_formatter(EngFormatter("B"))
        _by_round(axes, "Sent so far")
        return to_uri(fig)


def timeline(result: Result) -> str | None:
    """A row for each fault of the plan, and one for the links that surviving agents lost."""
    faults = result.faults[:FAULTS_SHOWN]
    cuts = Counter(cut.round for cut in result.cuts)
    if not (faults or cuts):
        return None
    with figure(2 * SIZE[0], 0.75 + 0.3 * (len(faults) + bool(cuts))) as fig:
        axes, labels = fig.subplots(), []
        for row, fault in enumerate(faults):
            labels.append(f"{row + 1}. {fault.kind if fault.kind in list(Kind) else 'fault'}")
            if fault.round is not None:
                fill = ALARM if fault.took_effect else "white"
                at = min(fault.round, result.rounds)
                axes.plot(at, row, "o", color=ALARM, markerfacecolor=fill, clip_on=False)
        if cuts:
            labels.append("links lost")
            axes.plot(list(cuts), [len(faults)] * len(cuts), "x", color=FAINT, clip_on=False)
        axes.set_yticks(range(len(labels)), labels)
        axes.set(xlim=(0, max(result.rounds, 1)), ylim=(len(labels) - 0.5, -0.5), xlabel="Round")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.grid(axis="y")
        return to_uri(fig)


def _mark_ceiling(axes: Axes, runs: Sequence[CheckedResult]) -> float | None:
    bound = min(filter(None, (run.result.upper_bound for run in runs)), default=None)
    optimum = runs[0].result.optimum
    for value, label, dashes in ((bound, "certified bound", "--"), (optimum, "optimum", ":")):
        if value:
            axes.axhline(value, color=FAINT, linewidth=1, linestyle=dashes, label=label)
    if bound or optimum:
        axes.legend(
            loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, fontsize=9, borderaxespad=0
        )
    return optimum or bound


def _by_round(axes: Axes, label: str) -> None:
    axes.set(xlim=(0, None), ylim=(0, 1.05 * axes.get_ylim()[1]), xlabel="Round", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.grid(axis="y")
