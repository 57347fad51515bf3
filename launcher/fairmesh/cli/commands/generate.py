"""Flags that are left out take the defaults of the functions in fairmesh.generate."""

from typing import Any

import click

import fairmesh
from fairmesh.cli import flags


@click.group()
def generate() -> None:
    """Make an instance from a seed."""


def _family_flags(spread: float) -> flags.Decorator:
    text = f"The ratio of the largest random factor to the smallest.  [default: {spread}]"
    return flags.together(
        click.option("--spread", type=float, help=text),
        click.option("--seed", type=int, help="[default: 0]"),
        click.option("--out", metavar="FILE", help="[default: standard output]"),
    )


def _shape(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(side) for side in text.lower().split("x"))
    except ValueError:
        raise ValueError("write the sides with an x between them, as in 20x20 or 8x8x8.") from None


@generate.command()
@click.option("--shape", type=_shape, metavar="AxBx...", help="The sides.  [default: 10x10]")
@click.option("--torus", is_flag=True, help="Join opposite faces.")
@_family_flags(spread=3)
def grid(**options: Any) -> None:
    """A grid of any dimension, where averaging gains from every radius."""
    _generate("grid", **options)


@generate.command()
@flags.count("--sensors", "[default: 40]")
@flags.count("--relays", "[default: a third of the sensors]")
@flags.count("--areas", "[default: half of the sensors]")
@flags.count("--links", "Relays that each sensor reaches.  [default: 2]")
@_family_flags(spread=1)
def sensors(**options: Any) -> None:
    """The paper's two-tier sensor network."""
    _generate("sensors", **options)


@generate.command()
@flags.count("--customers", "[default: 20]")
@flags.count("--routers", "[default: a third of the customers]")
@flags.count("--links", "Last-mile links for each customer.  [default: 2]")
@_family_flags(spread=4)
def isp(**options: Any) -> None:
    """The paper's network of customers, last-mile links and routers."""
    _generate("isp", **options)


@generate.command()
@flags.count("--agents", "[default: 100]")
@flags.count("--resource-size", "[default: 4]")
@flags.count("--party-size", "[default: 4]")
@flags.count("--resources-per-agent", "[default: 2]")
@flags.count("--parties-per-agent", "[default: 2]")
@_family_flags(spread=10)
def random(**options: Any) -> None:
    """A random hypergraph of bounded degree."""
    _generate("random", **options)


def _generate(family: str, out: str | None, **options: Any) -> None:
    from fairmesh.cli import display

    flags.require_outputs([], out)
    with display.showing_progress("Generating"):
        instance = getattr(fairmesh.generate, family)(**flags.given(options))
    display.save_or_print(instance, out)
