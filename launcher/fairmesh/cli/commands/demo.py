from pathlib import Path

import click

from fairmesh.cli import flags
from fairmesh.cli.exits import finish
from fairmesh.errors import InputError, printable
from fairmesh.files import write_bytes

PHASE_SECONDS = 3, 600


@click.command()
@click.option(
    "--out",
    metavar="FILE",
    default="demo.png",
    help="Save the plot here, as PNG, SVG or PDF.  [default: demo.png]",
)
@flags.seconds("--seconds", "How long each of the four phases lasts.  [default: 8]", 8)
@flags.as_json
def demo(out: str, seconds: float, as_json: bool) -> None:
    """Shape real traffic in a network of namespaces. It needs root.

    It cuts a capacity, kills a device, and plots the throughput with fairmesh and without. It
    fails if a rate is more than 10% from its allocation.
    """
    from fairmesh.demo.isolation import run_isolated
    from fairmesh.demo.measurements import FORMAT_VERSION, TOLERANCE
    from fairmesh.demo.plot import FORMATS, draw
    from fairmesh.reading.syntax import to_json

    if (file_format := Path(out).suffix[1:].lower()) not in FORMATS:
        raise InputError(f"{printable(out)}: end the name in .png, .svg or .pdf.")
    if not PHASE_SECONDS[0] <= seconds <= PHASE_SECONDS[1]:
        raise InputError("--seconds must be from {} to {}.".format(*PHASE_SECONDS))
    flags.require_outputs([], out)
    measured = run_isolated(seconds)
    rates, worst = list(measured.comparisons()), measured.worst_deviation
    if as_json:
        facts = {"version": FORMAT_VERSION, "passed": worst <= TOLERANCE, "worst_deviation": worst}
        click.echo(to_json({**facts, "rates": [each._asdict() for each in rates]}))
    else:
        click.echo(f"\n{'Mbit/s':28}Allocated  Measured         Without fairmesh")
        for each in rates:
            click.echo(
                f"{each.phase:20}{each.flow:8}{each.allocated:9.1f}{each.measured:10.1f}"
                f"{each.deviation:+7.1%}{each.without_fairmesh:18.1f}"
            )
        click.echo(f"\nThe furthest rate is {worst:.1%} from its allocation. See {printable(out)}.")
    write_bytes(out, draw(measured, file_format))
    finish(passed=worst <= TOLERANCE)
