"""Check escrow.pml with Spin. For example: python check.py AGENTS=3 CRASHES=1 LEAVES=1

The exit status is 0 if the invariant holds, 1 if it is violated, and 2 if there is no verdict.
"""

import argparse
import re
import subprocess
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

MODEL = Path(__file__).with_name("escrow.pml")
SIZES = re.findall(r"^#ifndef (?!FAULT)(\w+)", MODEL.read_text(), re.MULTILINE)
FAULTS = re.findall(r"^#define (\w+) +\d+ +/\*", MODEL.read_text(), re.MULTILINE)
# The tests run these. Between them they reach every statement of the model.
QUICK_SEARCHES = (
    "BLOCKS=1 AGENTS=2 CRASHES=2 CUTS=1 LEAVES=1 JOINS=1 FRESH=1",
    "BLOCKS=1 AGENTS=2 CRASHES=2 CUTS=1 JOINS=1 FRESH=1",
    "CRASHES=1",
    "CUTS=1",
    "LEAVES=1 JOINS=1",
    "CRASHES=1 JOINS=1 FRESH=1",
    "AGENTS=3 EPOCHS=1 CRASHES=1 LEAVES=1",
)
LARGE_SEARCHES = (
    "CRASHES=2",
    "CRASHES=1 CUTS=1",
    "UNITS=2 CUTS=2",
    "UNITS=3 CRASHES=1",
    "CRASHES=1 LEAVES=1 JOINS=1",
    "CRASHES=2 JOINS=1 FRESH=1",
    "AGENTS=3 CUTS=1",
    "AGENTS=3 CRASHES=1 JOINS=1 FRESH=1",
    "AGENTS=3 CRASHES=1 LEAVES=1 FRESH=1",
    "AGENTS=3 EPOCHS=1 CRASHES=1 CUTS=1 LEAVES=1 FRESH=1",
    "AGENTS=4 CUTS=1",
    "BLOCKS=3 JOINS=1",
    "BLOCKS=3 EPOCHS=1 CRASHES=1",
    "BLOCKS=3 EPOCHS=1 LEAVES=1",
)
DEPTH_MAX = 10_000
MEGABYTES_MAX = 3500
# Spin reports no errors after each of these too.
_CUT_SHORT = re.compile(r"max search depth too small|Search not completed|MEMLIM|out of memory")


class CheckError(Exception):
    """The model could not be checked."""


class Verdict(NamedTuple):
    states: int
    exhaustive: bool  # Whether every state was visited, and stored whole.
    violated: str | None  # The assertion that failed.
    trace: list[str]  # The steps that lead to it.
    unreached: dict[int, str]  # The blocks' statements that never ran, by Spin's number for each.

    @property
    def proved(self) -> bool:
        return self.exhaustive and self.violated is None


def parse(words: Iterable[str]) -> dict[str, str]:
    return dict(word.partition("=")[::2] for word in words)


def check(
    settings: Mapping[str, int | str],
    depth_max: int = DEPTH_MAX,
    megabytes_max: int = MEGABYTES_MAX,
    optimize: bool = True,  # For time and memory. A small search is over before that pays.
) -> Verdict:
    # Without -o3, Spin merges statements, and leaves those out of its list of unreached ones.
    spin = ["spin", "-o3", *(_definition(name, str(value)) for name, value in settings.items())]
    # Every step is atomic and touches shared state, so partial order reduction has nothing to do.
    options = ["-DSAFETY", "-DNOREDUCE", "-DNOFAIR", f"-DMEMLIM={megabytes_max}"]
    options += ["-Og", "-DCOLLAPSE"] if optimize else []
    with TemporaryDirectory() as folder:
        Path(folder, MODEL.name).write_text(MODEL.read_text())
        _run(folder, *spin, "-a", MODEL.name)
        _run(folder, "gcc", "-w", *options, "-o", "pan", "pan.c")
        report = _run(folder, "./pan", f"-m{depth_max}", "-w22")
        violation = re.search(r"assertion violated (.*) \(at depth", report)
        replay = _run(folder, *spin, "-t", "-T", "-B", MODEL.name) if violation else ""
    states = re.search(r"(\S+) states, stored", report)
    if not states or not (violation or "errors: 0" in report):
        raise CheckError(f"the search gave no verdict:\n{report}")
    unreached = re.findall(r', state (\d+), "(.*)"', report.partition("unreached in init")[0])
    return Verdict(
        states=int(float(states[1])),
        exhaustive="Full statespace search" in report and not _CUT_SHORT.search(report),
        violated=violation[1] if violation else None,
        trace=re.findall(r"^(?:block|agent|a|the) .*", replay, re.MULTILINE),
        unreached={int(number): text for number, text in unreached},
    )


def _definition(name: str, value: str) -> str:
    """The preprocessor takes an unknown name for 0, so a misspelt fault would pass for a proof."""
    if name == "FAULT":
        if value not in FAULTS:
            raise CheckError(f'there is no fault "{value}". Choose from {", ".join(FAULTS)}')
    elif name not in SIZES:
        raise CheckError(f'there is no setting "{name}". Choose from {", ".join(SIZES)}, FAULT')
    elif not value.isdecimal():
        raise CheckError(f'{name} must be a whole number, and not "{value}"')
    return f"-D{name}={value}"


def _run(folder: str, *command: str) -> str:
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    except FileNotFoundError:
        raise CheckError(f"{command[0]} is missing. Install spin and gcc") from None
    if done.returncode:
        raise CheckError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def _search(words: list[str], depth_max: int, megabytes_max: int) -> int:
    """Prints the verdict, and returns the exit status."""
    try:
        verdict = check(parse(words), depth_max, megabytes_max)
    except CheckError as error:
        print(error, file=sys.stderr)
        return 2
    if verdict.violated:
        print(*verdict.trace, f"Violated: {verdict.violated}", sep="\n")
        return 1
    if not verdict.proved:
        print(f"Cut short at {verdict.states:,} states. Raise --depth or --megabytes.")
        return 2
    print(f"No load exceeds its capacity in any of {verdict.states:,} states.")
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", metavar="NAME=VALUE", help="a size, or FAULT")
    parser.add_argument("--all", action="store_true", help="run every search in docs/proof.md")
    parser.add_argument("--depth", type=int, default=DEPTH_MAX, help="the longest path to follow")
    parser.add_argument("--megabytes", type=int, default=MEGABYTES_MAX, help="the memory to use")
    arguments = parser.parse_args()
    limits = arguments.depth, arguments.megabytes
    if not arguments.all:
        return _search(arguments.settings, *limits)
    for search in QUICK_SEARCHES + LARGE_SEARCHES:
        words = search.split() + arguments.settings
        print(*words, flush=True)
        if status := _search(words, *limits):
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
