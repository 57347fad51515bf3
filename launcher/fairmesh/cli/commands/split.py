from typing import Any

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.errors import InputError, printable, require_count


@click.command()
@flags.instance
@click.option("--hosts", metavar="FILE", help="The devices, with their addresses and agents.")
@flags.count("--devices", "In place of --hosts: so many devices on this machine.")
@flags.algorithm()
@flags.oblivious
@flags.patience("10", default=10.0)
@click.option("--out", metavar="FOLDER", required=True, help="A new folder for the files.")
def split(
    instance_path: str,
    hosts: str | None,
    devices: int | None,
    patience: float,
    out: str,
    **options: Any,
) -> None:
    """Write a file for each device, to run with no launcher."""
    from fairmesh.algorithms import choose_algorithm, require_suited
    from fairmesh.cli import display
    from fairmesh.devices.split import AUTHORITY_NAME, save
    from fairmesh.devices.split import split as split_instance
    from fairmesh.reading.documents import require_positive
    from fairmesh.remote.hosts import Host, read_hosts
    from fairmesh.summary import describe_cut

    if (hosts is None) == (devices is None):
        raise InputError("say what the devices are, with either --hosts FILE or --devices N.")
    require_positive("the patience", patience)
    instance, algorithm = fairmesh.Instance.load(instance_path), choose_algorithm(**options)
    require_suited(algorithm, instance)
    if hosts is not None:
        offered = read_hosts(hosts)
    else:
        require_count("the number of devices", devices, 1, len(instance.agents))
        offered = [Host(f"device-{n + 1}", address="127.0.0.1") for n in range(devices or 0)]
    authority, files, placement = split_instance(instance, algorithm, offered, patience)
    paths = save(authority, files, out)
    display.show(
        {
            "Placement": describe_cut(instance, placement),
            "Wrote": f"{printable(str(paths[0]))}, and so on for each device. They hold keys",
            "Keep": f"{AUTHORITY_NAME} to yourself. It is needed only for `fairmesh add-device`",
            "Next": "run `fairmesh agent FILE` on each device, in any order",
        }
    )
