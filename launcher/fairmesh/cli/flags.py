"""Arguments and flags that several commands share."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import click

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

instance = click.argument("instance_path", metavar="INSTANCE")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
exact = click.option(
    "--exact/--no-exact",
    default=None,
    help="Compute the true optimum to compare with.  [default: where it is cheap]",
)
oblivious = click.option(
    "--oblivious", is_flag=True, help="Let only resources make neighbours, and not parties."
)


def require_outputs(instance_path: str, options: Mapping[str, Any], *outputs: str | None) -> None:
    from fairmesh.files import require_writable

    taken = [instance_path, *filter(None, map(options.get, ("faults", "hosts")))]
    for output in outputs:
        if output is not None:
            require_writable(output, *taken)
            taken.append(output)


def together(*options: Decorator) -> Decorator:
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


def count(name: str, help: str, metavar: str = "N") -> Decorator:
    return click.option(name, type=int, metavar=metavar, help=help)


def patience(default: str) -> Decorator:
    text = f"How long a link may be silent before it counts as dead.  [default: {default}]"
    return click.option("--patience", type=float, metavar="SECONDS", help=text)


def wait(what: str, default: str) -> Decorator:
    text = f"How long {what}.  [default: {default}]"
    return click.option("--wait", type=float, metavar="SECONDS", help=text)


def algorithm(names: str, default: str) -> Decorator:
    return together(
        click.option(
            "--algorithm",
            metavar="NAME",
            help=f"{names}, or your own as FILE.py:NAME or MODULE:NAME.  [default: {default}]",
        ),
        count("--rounds", "How many rounds balance or your own plays.  [default: 300]", "T"),
        count("--radius", "How many hops averaging looks.  [default: 2]", "R"),
        click.option("--fill", is_flag=True, help="Spend the slack that averaging leaves."),
    )


def mode(default: str) -> Decorator:
    return together(
        click.option(
            "--mode",
            type=click.Choice(["tasks", "processes", "workers"]),
            help="An agent is a Trio task, an OS process, or one of many in a worker process.  "
            f"[default: {default}]",
        ),
        count("--workers", "How many worker processes to use."),
    )


deployment = together(
    algorithm("balance, averaging, safe", "balance"),
    oblivious,
    mode("one that fits"),
    click.option("--faults", metavar="PLAN", help="Inject the faults that this TOML file lists."),
    click.option("--hosts", metavar="FILE", help="Run on these hosts, over ssh."),
    click.option(
        "--launch-with", metavar="COMMAND", help='Start the workers with, say, "mpirun -n 8".'
    ),
    click.option(
        "--listen",
        default="127.0.0.1",
        show_default=True,
        metavar="ADDRESS",
        help="The launcher's address, and after a colon its port.",
    ),
    wait("a host or a rank may take to start", "30"),
    patience("10 or more"),
)
