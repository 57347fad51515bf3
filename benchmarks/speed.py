"""The tables of docs/performance.md. Each figure is a ratio of medians within this run.

Usage: python benchmarks/speed.py [--repeats N] [--traffic FOLDER] [--instances FOLDER] [GROUP ...]
"""

import argparse
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import speed_runtimes as runtimes
import speed_solvers as solvers
from harness import RIVALS, Harness, MissingInputError, heading, row

GROUPS = {
    "backbone": solvers.backbone,
    "leximin": solvers.leximin,
    "torus": solvers.large_torus,
    "sensors": solvers.sensors,
    "small": partial(solvers.sensors, count=500),
    "bandwidth": solvers.bandwidth,
    "tasks": runtimes.tasks,
    "abilene": runtimes.abilene,
    "million": solvers.million,
    "kdl": solvers.kdl,
    "averaging": solvers.averaging,
    "processes": runtimes.processes,
    "launch": runtimes.launch,
    "crowd": runtimes.crowd,
    "help": runtimes.help_command,
}


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add, methods = parser.add_argument, solvers.HIGHS_METHODS
    add("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    add("--repeats", type=int, default=3)
    add("--traffic", type=Path, metavar="FOLDER", help="the backbones that traffic.py describes")
    add("--instances", type=Path, metavar="FOLDER", help="holds abilene.json")
    add("--highs-seconds", type=float, default=120, help="the limit of each solve")
    add("--highs-methods", nargs="+", choices=methods, default=methods, help="those that race")
    add("--kdl-pairs", type=int, default=195_000, help="the size of the sample")
    add("--peers", type=Path, default=RIVALS / ".venv", help="the peers' venv")
    add("--smoke", action="store_true", help="use small instances, to try the groups out")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"there is no group {min(unknown)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    return options


def main():
    options = parse_options()
    heading("Work", "fairmesh", "Beside", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        harness = Harness(folder, options)
        for group in options.groups or GROUPS:
            started = time.monotonic()
            try:
                GROUPS[group](harness)
            except MissingInputError as reason:
                row(f"`{group}`", f"Skipped: {reason}", "", "")
            print(f"({group} took {time.monotonic() - started:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main()
