"""Arguments and flags that several commands share."""

import click

instance = click.argument("instance_path", metavar="INSTANCE")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
exact = click.option(
    "--exact/--no-exact",
    default=None,
    help="Compute the true optimum to compare with.  [default: where it is cheap]",
)
