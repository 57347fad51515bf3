"""What a person sees in the terminal. Markup is off, so users' names stay text."""

import logging
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout

from rich import box
from rich import progress as bars
from rich.columns import Columns
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fairmesh.checking.checker import Verdict
from fairmesh.errors import log, printable
from fairmesh.inspection import Inspection
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import in_order
from fairmesh.progress import Progress
from fairmesh.reading.syntax import to_json
from fairmesh.result import Finding, Result
from fairmesh.wording import census, count, damage_facts, run_facts
from fairmesh_protocol.arrays import Floats

ROWS_SHOWN = 5
_OUTCOME_STYLES = {"passed": "green", "failed": "bold red", "skipped": "dim"}


def _console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


@contextmanager
def showing_progress() -> Iterator[Progress]:
    console = _console(stderr=True)
    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
    )
    hidden = not console.is_terminal
    with (
        redirect_stdout(sys.stderr),  # Users' algorithms may print, and --json must stay clean.
        bars.Progress(*columns, console=console, transient=True, disable=hidden) as bar,
    ):
        bar.add_task("", total=None)
        task = bar.tasks[0]  # Progress.update cannot make a total unknown again.

        def update(stage: str, fraction_done: float | None) -> None:
            task.description, task.completed = stage, fraction_done or 0
            task.total = None if fraction_done is None else 1

        yield update


@contextmanager
def showing_assumptions() -> Iterator[None]:
    class Teller(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            _console(stderr=True).print(f"Assumed: {record.getMessage()}", soft_wrap=True)

    log.addHandler(teller := Teller())
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(teller)


def hand_over(instance: Instance, out: str | None) -> None:
    if out is None:
        print(to_json(instance.to_dict()))
    else:
        instance.save(out)
        print(f"Wrote {census(instance)} to {printable(out)}.", file=sys.stderr)


def explain_briefly(instance: Instance, result: Result) -> None:
    """What a person should still hear when the result itself goes to a program."""
    news = {"Mode": result.mode_reason, "Placement": result.placement}
    facts = {label: fact for label, fact in run_facts(instance, result).items() if news.get(label)}
    for label, fact in (facts | damage_facts(result)).items():
        _console(stderr=True).print(f"{label}: {fact}", soft_wrap=True)


def summarise(instance: Instance, result: Result, saved_to: str | None) -> None:
    resources, parties = instance.resources, instance.parties
    x = in_order(result.x, instance.agents)
    loads, benefits = resources.times(x), parties.times(x)
    console = _console()
    console.print(_facts(run_facts(instance, result) | damage_facts(result)))
    console.print()
    rankings = [
        _ranking("Worst-off parties", "benefit", parties.names, benefits, "{:.6g}", lowest=True),
        _ranking("Tightest resources", "load", resources.names, loads, "{:.2%}", lowest=False),
        _ranking("Largest values", "x", instance.agents, x, "{:.6g}", lowest=False),
    ]
    console.print(Columns(rankings, padding=(1, 3)))
    console.print()
    console.print(_findings(result.checks))
    whole = f"is in {printable(saved_to)}" if saved_to else "comes with --out FILE or --json"
    console.print(f"\nThe whole allocation {whole}.", style="dim", soft_wrap=True)


def show_verdict(verdict: Verdict, result: Result) -> None:
    optimum = "not computed; add --exact"
    if verdict.optimum is not None:
        optimum = f"{verdict.optimum:.6g}, of which ω is {verdict.omega / verdict.optimum:.2%}"
    facts = {
        "Verdict": "passed" if verdict.passed else "FAILED",
        "Fairness": f"ω = {verdict.omega:.6g}",
        "Optimum": optimum,
        "Highest load": f"{verdict.max_load:.2%} of a resource's capacity",
    }
    show(facts | damage_facts(result), verdict.findings)


def show(facts: Mapping[str, str], findings: Sequence[Finding] = ()) -> None:
    console = _console()
    console.print(_facts(facts))
    if findings:
        console.print()
        console.print(_findings(findings))


def show_inspection(found: Inspection) -> None:
    facts = {
        "Agents": f"{found.agents:,}, in {count(found.neighbour_pairs, 'pair')} of neighbours",
        "Resources": f"{found.resources:,}, with up to "
        f"{count(found.agents_per_resource, 'agent')} each; "
        f"an agent uses up to {found.resources_per_agent:,}",
        "Parties": f"{found.parties:,}, with up to {count(found.agents_per_party, 'agent')} "
        f"each; an agent serves up to {found.parties_per_agent:,}",
        "safe": f"guarantees the ratio {found.agents_per_resource:,}, "
        f"or {1 / found.agents_per_resource:.2%} of the optimum",
        "averaging": f"guarantees the ratios below, where γ(0) = {found.growth_at_zero:,.0f}",
    }
    headers = ("R", "rounds", "mean ball", "largest", "γ(R)", "γ(R−1)γ(R)", "ratio", "of optimum")
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(header, justify="right")
    for row in found.radii:
        table.add_row(
            str(row.radius),
            str(row.rounds),
            f"{row.mean_ball:,.1f}",
            f"{row.largest_ball:,}",
            f"{row.growth:,.2f}",
            f"{row.theorem_ratio:,.2f}" if row.theorem_ratio else "–",
            f"{row.guaranteed_ratio:,.2f}",
            f"{1 / row.guaranteed_ratio:.2%}",
        )
    note = (
        "Each agent solves an LP the size of its ball. γ(R−1)γ(R) is the ratio of Theorem 3; "
        "the sharper one beside it comes from the same proof."
    )
    _console().print(_facts(facts), "", table, "", Text(note, style="dim"))


def _facts(facts: Mapping[str, str]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column()
    for label, fact in facts.items():
        table.add_row(label, fact)
    return table


def _ranking(
    title: str, unit: str, names: Sequence[str], values: Floats, form: str, lowest: bool
) -> Table:
    table = Table(box=None, pad_edge=False, collapse_padding=True)
    table.add_column(title, max_width=32, no_wrap=True)
    table.add_column(unit, justify="right")
    for row in (values if lowest else -values).argsort(kind="stable")[:ROWS_SHOWN].tolist():
        table.add_row(Text(printable(names[row][:100])), form.format(values[row]))
    return table


def _findings(findings: Iterable[Finding]) -> Table:
    table = Table.grid(padding=(0, 2))
    for finding in findings:
        outcome = Text(finding.outcome, style=_OUTCOME_STYLES[finding.outcome])
        table.add_row(outcome, finding.name, Text(finding.detail))
    return table
