"""What the benchmarks share: a scratch folder, the fairmesh command, and the rows of a table."""

import json
import sys
import time
from functools import partial
from pathlib import Path

from measuring import measure, medians

import fairmesh
from fairmesh import generate

FAIRMESH = Path(sys.executable).with_name("fairmesh")
RIVALS = Path(__file__).parent / "rivals"
FEW_ROUNDS = 10  # A run of so few costs little more than starting and ending.


class MissingInputError(Exception):
    """A group needs files that were not given."""


class Harness:
    def __init__(self, folder, options):
        self.folder, self.options = Path(folder), options
        self.medians = partial(medians, options.repeats)
        self._out = self.folder / "result.json"

    def given(self, flag, file):
        """The folder that the flag names, which must hold the file."""
        folder = getattr(self.options, flag)
        if folder is None or not (folder / file).exists():
            raise MissingInputError(f"it needs --{flag} FOLDER, with {file} in that folder")
        return folder

    def size(self, full, small):
        return small if self.options.smoke else full

    def save(self, name, instance):
        instance.save(path := self.folder / f"{name}.json")
        return path

    def torus(self, side):
        path = self.folder / f"torus{side}.json"
        return path if path.exists() else self.save(path.stem, torus(side))

    def run(self, path, *flags, command="run", **options):
        return measure(FAIRMESH, command, path, "--out", self._out, *flags, **options)

    def result(self):
        """That of the last command."""
        return json.loads(self._out.read_text())


def torus(side):
    return generate.grid((side, side), torus=True)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells):
    row(*cells)
    print("|---" * len(cells) + "|", flush=True)


def coefficient_count(instance):
    return len(instance.program.resources.values) + len(instance.program.parties.values)


def round_seconds(instance, rounds=200):
    """The CPU time of one round of balance, with all agents in one block."""

    def seconds(count):
        started = time.process_time()
        fairmesh.solve(instance, rounds=count, exact=False)
        return time.process_time() - started

    seconds(FEW_ROUNDS)  # The first call imports modules and fills caches.
    return (seconds(FEW_ROUNDS + rounds) - seconds(FEW_ROUNDS)) / rounds
