import click

from fairmesh.cli import flags
from fairmesh.errors import printable


@click.command()
@click.argument("folder")
@click.argument("name")
@click.option("--address", help="Where other devices reach it.  [default: NAME]")
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    help="[default: the first from 7470 that no device has at that address]",
)
@click.option(
    "--near",
    multiple=True,
    metavar="DEVICE",
    help="A device whose rows it may join. Repeat it for each.  [default: all]",
)
def add_device(
    folder: str, name: str, address: str | None, port: int | None, near: tuple[str, ...]
) -> None:
    """Write a file for one more serving device, in the FOLDER that split wrote."""
    from fairmesh.devices import adding
    from fairmesh.remote.hosts import read_hosts

    (host,) = read_hosts([flags.given({"name": name, "address": address, "ports": port})])
    path = printable(str(adding.add_device(folder, host, near)))
    click.echo(f"Wrote {path}. Run it with `fairmesh agent --serve`, and patch its agents in.")
