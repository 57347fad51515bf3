"""The commands that make instances. Their defaults are those of fairmesh.generate."""

from collections.abc import Callable
from typing import Any

import click

from fairmesh.cli.flags import Command, count


@click.group()
def generate() -> None:
    """Make an instance from a seed."""


def _family(spread: float) -> Callable[[Command], click.Command]:
    """Make a subcommand, with the flags that every family has."""

    def decorate(function: Command) -> click.Command:
        command = generate.command()(function)
        spread_help = (
            f"The ratio of the largest random factor to the smallest.  [default: {spread}]"
        )
        command.params += [
            click.Option(["--spread"], type=float, help=spread_help),
            click.Option(["--seed"], type=int, help="[default: 0]"),
            click.Option(["--out"], metavar="FILE", help="[default: standard output]"),
        ]
        return command

    return decorate


def _shape(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(side) for side in text.lower().split("x"))
    except ValueError:
        raise ValueError("write the sides with an x between them, as in 20x20 or 8x8x8.") from None


@_family(spread=3)
@click.option("--shape", type=_shape, metavar="AxBx...", help="The sides.  [default: 10x10]")
@click.option("--torus", is_flag=True, help="Join opposite faces.")
def grid(**options: Any) -> None:
    """A grid of any dimension, where averaging gains from every radius."""
    _write("grid", **options)


@_family(spread=1)
@count("--sensors", "[default: 40]")
@count("--relays", "[default: a third of the sensors]")
@count("--areas", "[default: half of the sensors]")
@count("--links", "Relays that each sensor reaches.  [default: 2]")
def sensors(**options: Any) -> None:
    """The paper's two-tier sensor network."""
    _write("sensors", **options)


@_family(spread=4)
@count("--customers", "[default: 20]")
@count("--routers", "[default: a third of the customers]")
@count("--links", "Last-mile links for each customer.  [default: 2]")
def isp(**options: Any) -> None:
    """The paper's network of customers, last-mile links and routers."""
    _write("isp", **options)


@_family(spread=10)
@count("--agents", "[default: 100]")
@count("--resource-size", "[default: 4]")
@count("--party-size", "[default: 4]")
@count("--resources-per-agent", "[default: 2]")
@count("--parties-per-agent", "[default: 2]")
def random(**options: Any) -> None:
    """A random hypergraph of bounded degree."""
    _write("random", **options)


def _write(family: str, out: str | None, **options: Any) -> None:
    import fairmesh.generate
    from fairmesh.cli import display
    from fairmesh.files import require_writable

    if out is not None:
        require_writable(out)
    given = {name: value for name, value in options.items() if value is not None}
    with display.showing_progress() as progress:
        progress("Generating", None)
        instance = getattr(fairmesh.generate, family)(**given)
    display.hand_over(instance, out)
