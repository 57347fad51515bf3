"""The commands that prepare other machines, and the one that a device runs."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import click

from fairmesh.cli import flags
from fairmesh.cli.status import Status
from fairmesh.errors import InputError, blaming, printable, quote, require_count


@click.command()
@click.argument("hosts_path", metavar="HOSTS")
@click.option(
    "--wheels", metavar="FOLDER", help="Send these dependencies, for hosts with no package index."
)
def install(hosts_path: str, wheels: str | None) -> None:
    """Install this fairmesh into a venv on each host, over ssh."""
    from fairmesh.cli import display
    from fairmesh.remote import install as remote_install
    from fairmesh.remote.hosts import read_hosts
    from fairmesh.threads import run_to_completion

    with display.showing_progress() as progress:
        run_to_completion(partial(remote_install.install, read_hosts(hosts_path), wheels, progress))


@click.command()
@flags.instance
@click.option("--hosts", metavar="FILE", help="The devices, with their addresses and agents.")
@flags.count("--devices", "In place of --hosts: so many devices on this machine.")
@flags.algorithm("balance, averaging, safe", "balance")
@flags.oblivious
@flags.patience("10")
@click.option("--out", metavar="FOLDER", required=True, help="A new folder for the files.")
def split(
    instance_path: str,
    hosts: str | None,
    devices: int | None,
    patience: float | None,
    out: str,
    **options: Any,
) -> None:
    """Write a file for each device, to run with no launcher."""
    from fairmesh.algorithms import choose_algorithm, require_suited
    from fairmesh.cli import display
    from fairmesh.devices.split import save
    from fairmesh.devices.split import split as split_instance
    from fairmesh.problem.instance import Instance
    from fairmesh.reading.documents import require_positive
    from fairmesh.remote.hosts import Host, read_hosts
    from fairmesh.wording import describe_cut

    if (hosts is None) == (devices is None):
        raise InputError("say what the devices are, with either --hosts FILE or --devices N.")
    require_positive("the patience", patience := 10.0 if patience is None else patience)
    instance, algorithm = Instance.load(instance_path), choose_algorithm(**options)
    require_suited(algorithm, instance)
    if hosts is not None:
        offered = read_hosts(hosts)
    else:
        require_count("the number of devices", devices, 1, len(instance.agents))
        offered = [Host(f"device-{n + 1}", address="127.0.0.1") for n in range(devices or 0)]
    files, placement = split_instance(instance, algorithm, offered, patience)
    paths = save(files, out)
    display.show(
        {
            "Placement": describe_cut(instance, placement),
            "Wrote": f"{printable(str(paths[0]))}, and so on for each device. They hold keys",
            "Next": "run `fairmesh agent FILE` on each device, in any order",
        }
    )


@click.command()
@click.argument("path", metavar="FILE")
@click.option("--out", metavar="FILE", help="Save the output here.  [default: NAME.out.json]")
@click.option("--state", metavar="FOLDER", help="Keep the journal here.  [default: beside FILE]")
@click.option("--fresh", is_flag=True, help="Forget an earlier run. Every device must do the same.")
@flags.wait("peers may take to start", "600")
@flags.as_json
def agent(
    path: str, out: str | None, state: str | None, fresh: bool, wait: float | None, as_json: bool
) -> None:
    """Run one device from a file that split wrote."""
    import warnings
    from contextlib import redirect_stdout

    from fairmesh.devices.agent import run_from_file
    from fairmesh.devices.formats import DeviceFile
    from fairmesh.files import require_writable, write_text
    from fairmesh.reading.documents import require_positive
    from fairmesh.threads import run_to_completion

    require_positive("the wait", wait := 600.0 if wait is None else wait)
    file, given = DeviceFile.load(path), Path(path)
    if given.stat().st_mode & 0o007:
        warnings.warn(f"others can read the key in {printable(path)}. chmod 600 it.", stacklevel=1)
    folder = given.parent if state is None else Path(state)
    journal, out = folder / f"{given.stem}.journal", out or str(folder / f"{given.stem}.out.json")
    require_writable(journal, path)
    require_writable(out, path, journal)
    tell = partial(click.echo, err=True)
    with blaming(path), redirect_stdout(sys.stderr):  # Users' algorithms may print.
        output = run_to_completion(partial(run_from_file, file, journal, fresh, wait, tell))
    try:
        write_text(out, output.to_json() + "\n")
    finally:
        values = (f"{printable(name)}\t{value!r}" for name, value in output.x.items())
        click.echo(output.to_json() if as_json else "\n".join(values))
    names = {peer.id: peer.device for peer in file.peers}
    for lost in output.lost_peers:
        tell(f"Went on without {quote(names.get(lost.id, '?'))}: {lost.reason}.")
    sys.exit(Status.OK if output.status == "ok" else Status.DEGRADED)
