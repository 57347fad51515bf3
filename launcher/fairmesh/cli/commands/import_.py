import logging
from typing import Any

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.errors import log

_out = click.option("--out", metavar="INSTANCE", help="[default: standard output]")


def _amount(name: str, help: str) -> flags.Decorator:
    return click.option(name, type=float, metavar="NUMBER", help=help)


def _count_or_file(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdecimal() else text


@click.group("import")
def import_() -> None:
    """Make an instance from positions, a topology or an LP model."""


@import_.command()
@flags.file
@click.option(
    "--relays",
    type=_count_or_file,
    metavar="N|FILE",
    help="How many to place, or their positions.  [default: one for four sensors]",
)
@click.option(
    "--areas",
    type=_count_or_file,
    metavar="N|FILE",
    help="The same for the areas to watch.  [default: one at each sensor]",
)
@_amount("--radio-range", "How far a sensor sends.  [default: from the layout]")
@_amount("--sensing-range", "How far it watches.  [default: from the layout]")
@flags.count("--links", "Keep to so many nearest relays.  [default: 3, or all in a given range]")
@_amount("--battery", "A sensor's energy.  [default: 1000]")
@_amount("--relay-battery", "[default: that of four sensors]")
@click.option(
    "--columns",
    type=lambda text: text.split(","),
    metavar="A,B[,C]",
    help="The coordinates' columns, by name or number.",
)
@click.option(
    "--coordinates", type=click.Choice(["planar", "latlon", "lonlat"]), help="What they mean."
)
@_out
def sensors(**options: Any) -> None:
    """Network lifetime, from a table, JSON or GeoJSON of positions."""
    _import("sensors", **options)


@import_.command()
@flags.file
@click.option(
    "--demands",
    metavar="FILE",
    help="A table of source, target and amount, a matrix, or REPETITA's.",
)
@flags.count("--paths", "For each demand.  [default: 3, or all that are listed]", "K")
@click.option(
    "--capacity",
    metavar="RATE",
    help="For links that have none, such as 40 or 10Gbps.  [default: an estimate, or the median]",
)
@click.option("--duplex", is_flag=True, help="Give each direction of a link its whole capacity.")
@click.option("--directed", is_flag=True, help="Read each link as one way, from source to target.")
@click.option("--limit-to-demand", is_flag=True, help="Give no demand more than its traffic.")
@click.option("--equal-weights", is_flag=True, help="Share by rate, not in proportion to traffic.")
@_out
def network(**options: Any) -> None:
    """Fair bandwidth, from SNDlib, GraphML, GML, REPETITA, node-link JSON or a table."""
    _import("network", **options)


@import_.command()
@flags.file
@_out
def lp(**options: Any) -> None:
    """A max-min or packing LP, from MPS or CPLEX-LP."""
    _import("lp", **options)


def _import(importer: str, path: str, out: str | None, **options: Any) -> None:
    from fairmesh.cli import display

    flags.require_outputs([path, *options.values()], out)
    log.setLevel(logging.INFO)
    with display.showing_progress("Importing") as progress, display.showing_log(log, "Assumed"):
        if importer == "network":
            options["progress"] = progress
        instance = getattr(fairmesh.importers, importer)(path, **flags.given(options))
    display.save_or_print(instance, out)
