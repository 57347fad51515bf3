"""What a person sees in the terminal."""

import logging
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import partial

import numpy as np
from rich import box
from rich.columns import Columns
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from fairmesh.errors import printable
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import in_order
from fairmesh.progress import Progress, silent
from fairmesh.reading.syntax import to_json
from fairmesh.result import Finding, Result
from fairmesh.summary import describe_size, fault_facts, run_facts
from fairmesh_protocol.arrays import Floats, Ints

ROWS_SHOWN = 5
_OUTCOME_STYLES = {"passed": "green", "failed": "bold red", "skipped": "dim"}

# Markup is off, so that users' names stay text.
plain_console = partial(Console, markup=False, emoji=False, highlight=False)


@contextmanager
def showing_progress(first_stage: str = "") -> Iterator[Progress]:
    console = plain_console(stderr=True)
    if not console.is_terminal:
        with redirect_stdout(sys.stderr):
            yield silent
        return
    from rich import progress as bars  # Slow to import.

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
    )
    with (
        redirect_stdout(sys.stderr),  # Users' algorithms may print, and --json must stay clean.
        bars.Progress(*columns, console=console, transient=True) as bar,
    ):
        bar.add_task(first_stage, total=None)
        task = bar.tasks[0]  # Progress.update cannot make a total unknown again.

        def update(stage: str, fraction_done: float | None) -> None:
            task.description, task.completed = stage, fraction_done or 0
            task.total = None if fraction_done is None else 1

        yield update


@contextmanager
def showing_log(logger: logging.Logger, prefix: str) -> Iterator[None]:
    """Print the logger's messages on standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter(f"{prefix}: %(message)s"))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def save_or_print(instance: Instance, out: str | None) -> None:
    if out is None:
        print(to_json(instance.to_dict()))
    else:
        instance.save(out)
        print(f"Wrote {describe_size(instance)} to {printable(out)}.", file=sys.stderr)


def show(facts: Mapping[str, str], *sections: RenderableType) -> None:
    console = plain_console()
    console.print(facts_table(facts))
    for section in sections:
        console.print("", section)


def print_result_json(instance: Instance, result: Result) -> None:
    """The JSON is for a program. Standard error tells a person what was chosen or went wrong."""
    chosen = {"Mode": result.mode_reason, "Placement": result.placement}
    facts = {label: run_facts(instance, result)[label] for label in chosen if chosen[label]}
    for label, fact in (facts | fault_facts(result)).items():
        plain_console(stderr=True).print(f"{label}: {fact}", soft_wrap=True)
    print(to_json(result.to_dict()))


def show_result(instance: Instance, result: Result, saved_to: str | None) -> None:
    resources, parties = instance.resources, instance.parties
    if not parties.scales.all():
        parties = parties.take(parties.scales.nonzero()[0])  # Not the idle ones.
    x = in_order(result.x, instance.agents)
    loads, benefits = resources.times(x), parties.times(x)
    rankings = [
        _ranking("Worst-off parties", "benefit", parties.names, benefits, "{:.6g}", lowest=True),
        _ranking("Tightest resources", "load", resources.names, loads, "{:.2%}", lowest=False),
        _ranking("Largest values", "x", instance.agents, x, "{:.6g}", lowest=False),
    ]
    facts = run_facts(instance, result) | fault_facts(result)
    show(facts, Columns(rankings, padding=(1, 3)), findings_table(result.checks))
    whole = f"is in {printable(saved_to)}" if saved_to else "comes with --out FILE or --json"
    plain_console().print(f"\nThe whole allocation {whole}.", style="dim", soft_wrap=True)


def numbers_table(rows: Sequence[Mapping[str, str]]) -> Table:
    """Each row maps the columns' headings to its cells."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in rows[0]:
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(*row.values())
    return table


def facts_table(facts: Mapping[str, str | Text]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column()
    for label, fact in facts.items():
        table.add_row(label, fact)
    return table


def findings_table(findings: Iterable[Finding]) -> Table:
    table = Table.grid(padding=(0, 2))
    for finding in findings:
        outcome = Text(finding.outcome, style=_OUTCOME_STYLES[finding.outcome])
        table.add_row(outcome, finding.name, Text(finding.detail))
    return table


def _ranking(
    title: str, unit: str, names: Sequence[str], values: Floats, form: str, lowest: bool
) -> Table:
    table = Table(box=None, pad_edge=False, collapse_padding=True)
    table.add_column(title, max_width=32, no_wrap=True)
    table.add_column(unit, justify="right")
    for row in _least(values if lowest else -values).tolist():
        table.add_row(Text(printable(names[row][:100])), form.format(values[row]))
    return table


def _least(values: Floats) -> Ints:
    """Where the few least values are, without sorting a million."""
    rows = np.arange(len(values))
    if len(values) > ROWS_SHOWN:
        rows = rows[values <= np.partition(values, ROWS_SHOWN)[ROWS_SHOWN]]
    return rows[values[rows].argsort(kind="stable")[:ROWS_SHOWN]]
