"""How a service's results are shown: as lines of JSON or of text, or as a view that is redrawn."""

import math
import os
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from rich.cells import cell_len
from rich.console import Group
from rich.control import Control
from rich.live import Live
from rich.segment import ControlType
from rich.text import Text

from fairmesh.cli.display import facts_table, plain_console
from fairmesh.errors import RunError
from fairmesh.reading.syntax import to_json
from fairmesh.result import Result
from fairmesh.summary import fault_facts, gap_facts

TREND_LENGTH = 48
PROMPT = "Patch> "
_BARS = "▁▂▃▄▅▆▇█"


class LinePrinter:
    """A line for each result."""

    def __init__(self, as_json: bool) -> None:
        self._stream, self._as_json = sys.stdout, as_json
        self._failure: OSError | None = None

    def show(self, result: Result) -> None:
        line = to_json(result.to_dict()) if self._as_json else _line(result)
        try:
            print(line, file=self._stream, flush=True)
        except OSError as error:
            self._failure = error
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())  # Or exit would fail.

    def require_open(self) -> None:
        if self._failure:
            cause = self._failure.strerror
            raise RunError(f"the service has stopped, as standard output takes no more: {cause}.")

    def erase_echo(self, line: bytes) -> None:
        pass


class LiveView:
    """The latest result, above a prompt for patches."""

    def __init__(self, live: Live) -> None:
        self._live = live
        self._trend: deque[float] = deque(maxlen=TREND_LENGTH)

    def show(self, result: Result) -> None:
        if result.settled:
            self._trend.append(result.omega)
        self._live.update(_view(result, self._trend), refresh=True)

    def require_open(self) -> None:
        """Nothing to do: a terminal that closes sends SIGHUP, which stops the command."""

    def erase_echo(self, line: bytes) -> None:
        """A typed line moves the cursor down, so the next redraw would leave old rows behind."""
        console = self._live.console
        width = len(PROMPT) + cell_len(line.decode(errors="replace").rstrip("\n"))
        row_up = Control((ControlType.ERASE_IN_LINE, 2), (ControlType.CURSOR_UP, 1))
        console.file.write(str(row_up) * math.ceil(width / console.width))
        self._live.refresh()


@contextmanager
def showing_results(as_json: bool) -> Iterator[LinePrinter | LiveView]:
    console = plain_console(file=sys.stdout)
    if as_json or not console.is_terminal:
        yield LinePrinter(as_json)
    else:
        with Live(Text("Starting agents"), console=console, auto_refresh=False) as live:
            yield LiveView(live)


def _figures(result: Result) -> dict[str, str]:
    bound = result.upper_bound
    return {
        "Revision": f"{result.revision}, "
        + (f"settled in {result.rounds:,} rounds" if result.settled else "settling"),
        "ω": f"{result.omega:.6g}",
        "Bound": f"{bound:.6g}, of which ω is {result.omega / bound:.2%}" if bound else "none",
        **gap_facts(result),
        "Highest load": f"{result.max_load:.2%}",
        "Agents up": f"{len(result.x) - len(result.lost):,} of {len(result.x):,}",
    }


def _line(result: Result) -> str:
    return "; ".join(f"{label} {figure}" for label, figure in _figures(result).items())


def _view(result: Result, trend: deque[float]) -> Group:
    top = max(trend, default=0) or 1
    bars = "".join(_BARS[round(omega / top * (len(_BARS) - 1))] for omega in trend)
    colour = "red" if result.status != "ok" else "green" if result.settled else "yellow"
    facts = _figures(result) | {"ω so far": bars} | fault_facts(result)
    table = facts_table({**facts, "Revision": Text(facts["Revision"], style=colour)})
    return Group(table, Text("Ctrl-C stops.", style="dim"), Text(PROMPT * os.isatty(0)))
