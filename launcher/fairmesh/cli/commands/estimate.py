import json
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.errors import errors_in

if TYPE_CHECKING:
    from fairmesh.estimation.estimator import Estimate


@click.command()
@flags.instance
@click.option(
    "--radius",
    default=4,
    show_default=True,
    metavar="R",
    help="How many hops to look around each sampled party. More tends to tighten both figures.",
)
@click.option(
    "--samples",
    default=100,
    show_default=True,
    metavar="N",
    help="How many parties to sample. The lower estimate leaves out about 3/N of all parties.",
)
@click.option("--seed", default=0, show_default=True, metavar="S", help="Chooses the sample.")
@flags.as_json
def estimate(instance_path: str, radius: int, samples: int, seed: int, as_json: bool) -> None:
    """Bound the optimum from a sample of the network."""
    from fairmesh.cli import display
    from fairmesh.estimation import estimator

    estimator.require_settings(radius, samples, seed)
    with display.showing_progress("Reading the instance") as progress:
        instance = fairmesh.Instance.load(instance_path)
        with errors_in(instance_path):
            found = estimator.estimate(instance, radius, samples, seed, progress)
    if as_json:
        click.echo(json.dumps(asdict(found)))
    else:
        display.show(_facts(found))


def _facts(found: "Estimate") -> dict[str, str]:
    from fairmesh.summary import count

    served = "every party"
    if found.parties_excepted:
        served = (
            f"all but {found.parties_excepted:,} of {found.parties:,} parties "
            f"({found.fraction_excepted:.2%})"
        )
    sure = "for certain" if found.confidence == 1 else f"with {found.confidence:.0%} confidence"
    return {
        "Upper bound": f"{found.upper_bound:.6g}; the optimum is no higher, for certain",
        "Lower estimate": f"{found.lower_estimate:.6g}; "
        f"one feasible allocation gives at least this to {served}, {sure}",
        "Agents visited": f"{found.agents_visited:,}, counting repeats, "
        f"in {count(found.samples, 'ball')} of radius {found.radius}; "
        f"the network has {found.agents:,}",
    }
