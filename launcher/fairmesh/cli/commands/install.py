from functools import partial

import click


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
