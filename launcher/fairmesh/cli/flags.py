"""Arguments and flags that several commands share."""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import TYPE_CHECKING, Any

import click

from fairmesh.errors import InputError
from fairmesh.files import require_writable

if TYPE_CHECKING:
    from fairmesh.htb import Shaper

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

instance = click.argument("instance_path", metavar="INSTANCE")
file = click.argument("path", metavar="FILE")
results = click.argument("paths", metavar="RESULT...", nargs=-1, required=True)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
exact = click.option(
    "--exact/--no-exact",
    default=None,
    help="Compute the optimum and the fair shares to compare with.  [default: where it is cheap]",
)
oblivious = click.option(
    "--oblivious", is_flag=True, help="Let only resources make neighbours, and not parties."
)
gap = click.option(
    "--gap",
    type=float,
    metavar="FRACTION",
    help="Go on until ω is proven to be within this of the optimum. --rounds is then the cap, "
    "by default 20,000.",
)
htb = click.option(
    "--htb",
    metavar="FILE",
    help="Limit the traffic that this file maps to each agent to its value.",
)


def shaper(path: str, on_value: str | None, device: str | None = None) -> "Shaper":
    from fairmesh.htb.shaper import Shaper, require_able

    if on_value is not None:
        raise InputError("--htb is a callback too. Call fairmesh.htb.Shaper from your --on-value.")
    made = Shaper(path, device)
    require_able(made)
    return made


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """Only the flags that were given, so that the API's own defaults apply to the rest."""
    return {name: value for name, value in options.items() if value is not None}


def require_outputs(inputs: Iterable[object], *outputs: str | None) -> None:
    """Each output that was asked for must be writable, and overwrite no input or other output."""
    taken = [path for path in inputs if isinstance(path, str)]
    for output in outputs:
        if output is not None:
            require_writable(output, *taken)
            taken.append(output)


def together(*options: Decorator) -> Decorator:
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


def count(name: str, help: str, metavar: str = "N") -> Decorator:
    return click.option(name, type=int, metavar=metavar, help=help)


def seconds(name: str, help: str, default: float | None = None) -> Decorator:
    return click.option(name, type=float, default=default, metavar="SECONDS", help=help)


def patience(shown: str, default: float | None = None) -> Decorator:
    text = f"How long a link may be silent before it counts as dead.  [default: {shown}]"
    return seconds("--patience", text, default)


def algorithm(names: str = "balance, averaging, safe", default: str = "balance") -> Decorator:
    return together(
        click.option(
            "--algorithm",
            metavar="NAME",
            help=f"{names}, or your own as FILE.py:NAME or MODULE:NAME.  [default: {default}]",
        ),
        count("--rounds", "How many rounds balance or your own plays.  [default: 600]", "T"),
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
    algorithm(),
    oblivious,
    gap,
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
    seconds("--wait", "How long a host or a rank may take to start.  [default: 30]"),
    patience("10 or more"),
    click.option(
        "--trace",
        metavar="FILE",
        help="Write each value that is put in force, for `check --trace`.",
    ),
)
