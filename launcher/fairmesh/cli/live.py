"""How a service's results are shown: as lines of JSON or of text, or as a view that is redrawn."""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TextIO

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from fairmesh.errors import RunError
from fairmesh.result import Result
from fairmesh.wording import damage_facts

TREND_LENGTH = 48
_BARS = "▁▂▃▄▅▆▇█"


@contextmanager
def showing_results(as_json: bool) -> Iterator[Callable[[Result], None]]:
    console = Console(file=sys.stdout, markup=False, emoji=False, highlight=False)
    if as_json or not console.is_terminal:
        yield partial(_print, sys.stdout, Result.to_json if as_json else _line)
        return
    trend: deque[float] = deque(maxlen=TREND_LENGTH)
    with Live(Text("Starting agents"), console=console, auto_refresh=False) as live:

        def show(result: Result) -> None:
            if result.settled:
                trend.append(result.omega)
            live.update(_view(result, trend), refresh=True)

        yield show


def _print(stream: TextIO, render: Callable[[Result], str], result: Result) -> None:
    try:
        print(render(result), file=stream, flush=True)
    except OSError as error:
        raise RunError(f"cannot write to standard output: {error.strerror}") from None


def _figures(result: Result) -> dict[str, str]:
    bound = result.upper_bound
    return {
        "Revision": f"{result.revision}, "
        + (f"settled in {result.rounds:,} rounds" if result.settled else "settling"),
        "ω": f"{result.omega:.6g}",
        "Bound": f"{bound:.6g}, of which ω is {result.omega / bound:.2%}" if bound else "none",
        "Highest load": f"{result.max_load:.2%}",
        "Agents up": f"{len(result.x) - len(result.lost):,} of {len(result.x):,}",
    }


def _line(result: Result) -> str:
    return "; ".join(f"{label} {figure}" for label, figure in _figures(result).items())


def _view(result: Result, trend: deque[float]) -> Group:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    top = max(trend, default=0) or 1
    bars = "".join(_BARS[round(omega / top * (len(_BARS) - 1))] for omega in trend)
    colour = "red" if result.status != "ok" else "green" if result.settled else "yellow"
    for label, fact in (_figures(result) | {"ω so far": bars} | damage_facts(result)).items():
        table.add_row(label, Text(fact, style=colour if label == "Revision" else ""))
    return Group(table, Text("Give one patch on each line. Ctrl-C stops.", style="dim"))
