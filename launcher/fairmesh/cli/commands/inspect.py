import json
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

import fairmesh
from fairmesh.cli import flags

if TYPE_CHECKING:
    from fairmesh.inspection import Inspection


@click.command()
@flags.instance
@click.option("--radius", default=4, show_default=True, help="The largest radius to measure.")
@flags.oblivious
@flags.as_json
def inspect(instance_path: str, radius: int, oblivious: bool, as_json: bool) -> None:
    """Show what each radius guarantees and costs."""
    from fairmesh import inspection
    from fairmesh.cli import display

    with display.showing_progress("Reading the instance") as progress:
        instance = fairmesh.Instance.load(instance_path)
        found = inspection.inspect(instance, radius, oblivious, progress)
    if as_json:
        click.echo(json.dumps(asdict(found)))
    else:
        _show(found)


def _show(found: "Inspection") -> None:
    from rich.text import Text

    from fairmesh.cli import display
    from fairmesh.summary import count

    safe_ratio = max(found.agents_per_resource, 1)
    notes = {
        "Limits": found.limits and f"{found.limits:,}; each counts as a resource in these figures",
        "Stopped": found.stopped_agents and f"{count(found.stopped_agents, 'agent')}, taking 0",
    }
    facts = {
        "Agents": f"{found.agents:,}, in {count(found.neighbour_pairs, 'pair')} of neighbours",
        "Resources": f"{found.resources:,}, with up to "
        f"{count(found.agents_per_resource, 'agent')} each; "
        f"an agent uses up to {found.resources_per_agent:,}",
        "Parties": f"{found.parties:,}, with up to {count(found.agents_per_party, 'agent')} "
        f"each; an agent serves up to {found.parties_per_agent:,}",
        **{label: note for label, note in notes.items() if note},
        "safe": f"guarantees the ratio {safe_ratio:,}, or {1 / safe_ratio:.2%} of the optimum",
        "averaging": f"guarantees the ratios below, where γ(0) = {found.growth_at_zero:,.0f}",
    }
    rows = [
        {
            "R": str(row.radius),
            "rounds": str(row.rounds),
            "mean ball": f"{row.mean_ball:,.1f}",
            "largest": f"{row.largest_ball:,}",
            "γ(R)": f"{row.growth:,.2f}",
            "γ(R−1)γ(R)": f"{row.theorem_ratio:,.2f}" if row.theorem_ratio else "–",
            "ratio": f"{row.guaranteed_ratio:,.2f}",
            "of optimum": f"{1 / row.guaranteed_ratio:.2%}",
        }
        for row in found.radii
    ]
    note = (
        "Each agent solves an LP the size of its ball. γ(R−1)γ(R) is the ratio of Theorem 3; "
        "the sharper one beside it comes from the same proof."
    )
    display.show(facts, display.numbers_table(rows), Text(note, style="dim"))
