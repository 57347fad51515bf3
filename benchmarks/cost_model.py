"""The cost model of docs/performance.md: a run's bytes and time, from the rows that workers share.

Usage: python benchmarks/cost_model.py [--traffic FOLDER]

It measures its rates, checks its predictions against real runs, and then applies them to all pairs
of Kdl. The backbones need the folder that traffic.py describes.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import traffic
from harness import (
    FEW_ROUNDS,
    Harness,
    MissingInputError,
    coefficient_count,
    heading,
    round_seconds,
    row,
    torus,
)

from fairmesh import Instance
from fairmesh.algorithms import choose_algorithm
from fairmesh.planning.placement import partition
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh_protocol.algorithms.balance import limits
from fairmesh_protocol.algorithms.balance.schedule import SETUP_ROUNDS, Schedule
from fairmesh_protocol.escrow import ESCROW_ROUNDS

ROUNDS = choose_algorithm("balance", None, None, False, False).round_count
NUMBER_BYTES = 8
FRAME_BYTES = 22  # A message's length, name, round and checksum.
SETUP_NUMBERS = 1 + limits.LINES + 2  # For each shared row, in the two rounds of setup.
SURVEY_NUMBERS = 2  # For each shared row, beside its total.
ESCROW_NUMBERS = 4  # For each shared resource: three for its needs, and one for a grant.

WORKER_COUNTS = (2, 4, 16)
RATE_WORKERS, RATE_ROWS = 8, (10, 1_500)


class Sharing(NamedTuple):
    """Each count is summed over the ordered pairs of workers, since both of a pair send."""

    links: int
    resources: int
    parties: int

    @property
    def messages(self):
        return self.links * (ROUNDS + ESCROW_ROUNDS)

    @property
    def bytes(self):
        numbers = (self.resources + self.parties) * numbers_per_row()
        numbers += self.resources * ESCROW_NUMBERS
        return NUMBER_BYTES * numbers + FRAME_BYTES * self.messages


class Rates(NamedTuple):
    """The CPU seconds that it takes to send something, receive it and add it in."""

    message: float
    byte: float

    def seconds(self, sharing):
        return self.message * sharing.messages + self.byte * sharing.bytes


def numbers_per_row():
    """How many numbers a worker sends a peer in a run of balance, for each row that they share."""
    schedule = Schedule(ROUNDS, warm=False, oblivious=False)
    surveys = sum(schedule.step(number).survey for number in range(schedule.steps))
    return SETUP_NUMBERS + ROUNDS - SETUP_ROUNDS + SURVEY_NUMBERS * surveys


def find_sharing(instance, workers):
    """Place the agents as a run would, and count."""
    homes, shared = partition(Hypergraph(instance), [1] * workers), []
    for table in (instance.program.resources, instance.program.parties):
        present = np.zeros((len(table.members), workers))
        present[table.members.row_of, homes[table.members.items]] = 1
        shared.append(present.T @ present * (1 - np.eye(workers)))
    return Sharing(np.count_nonzero(sum(shared)), *(int(counts.sum()) for counts in shared))


def measure_rounds(harness, path, workers):
    """The CPU seconds that all workers spend on the rounds of a run, and its bytes."""

    def seconds(rounds):
        return harness.run(path, "--workers", workers, "--rounds", rounds, "--no-exact").cpu_seconds

    few, full = harness.medians(lambda: seconds(FEW_ROUNDS), lambda: seconds(ROUNDS))
    return (full - few) * ROUNDS / (ROUNDS - FEW_ROUNDS), harness.result()["bytes"]


def measure_rates(harness):
    """From runs that do little but talk: each worker has one agent, which is in every resource."""
    agents, counts, seconds = {f"a{n}": 1 for n in range(RATE_WORKERS)}, [], []
    for rows in RATE_ROWS:
        resources = {f"r{n}": {"capacity": 1 + n, "agents": agents} for n in range(rows)}
        instance = Instance(resources, {name: {"agents": {name: 1}} for name in agents})
        spent, sent = measure_rounds(harness, harness.save("rates", instance), RATE_WORKERS)
        counts.append((harness.result()["messages"], sent))
        seconds.append(spent)
    return Rates(*np.linalg.solve(counts, seconds))


def check(harness, rates, name, instance):
    path, computing = harness.save(name, instance), ROUNDS * round_seconds(instance)
    for workers in WORKER_COUNTS:
        sharing = find_sharing(instance, workers)
        seconds, sent = measure_rounds(harness, path, workers)
        row(
            *(name, workers, f"{sharing.resources + sharing.parties:,}"),
            *(f"{count / 1e6:.2f} MB" for count in (sharing.bytes, sent)),
            *(f"{each:.1f} s" for each in (computing + rates.seconds(sharing), seconds)),
        )


def predict(harness, rates, network):
    """For all pairs. More demands share more rows, so a sample errs low, and a ceiling is given."""
    options, folder = harness.options, harness.given("traffic", f"{network}.json")
    pairs = len(traffic.all_pairs(folder, network))
    sample = traffic.with_gravity_traffic(folder, network, count := min(options.pairs, pairs))
    scale, per_round = pairs / count, round_seconds(sample, 50)
    coefficients, resources = coefficient_count(sample), len(sample.resources.names)
    print(
        f"\n{network}, all {pairs:,} pairs from a sample of {count:,}: {resources:,} resources, "
        f"{scale * len(sample.agents):,.0f} agents and {scale * coefficients:,.0f} coefficients, "
        f"at {per_round / coefficients * 1e9:.1f} ns a round each. Each host has one worker, "
        f"{options.gbits:g} Gbit/s and a delay of {options.delay_ms:g} ms.\n"
    )
    heading("Hosts", "Shared rows", "Sent by each", "Computing", "Messages", "Network", "In all")
    for hosts in options.hosts:
        links = hosts * (hosts - 1)
        cases = {"as sampled": find_sharing(sample, hosts)}
        if links:
            cases["at most"] = Sharing(links, links * resources, 0)  # Parties are kept whole.
        for label, sharing in cases.items():
            sent, waiting = sharing.bytes / hosts, bool(links) * options.delay_ms / 1e3
            parts = (
                ROUNDS * scale * per_round / hosts,
                rates.seconds(sharing) / hosts,
                (ROUNDS + ESCROW_ROUNDS) * waiting + 8 * sent / (options.gbits * 1e9),
            )
            shared = f"{sharing.resources + sharing.parties:,} {label}"
            times = (f"{seconds:.1f} s" for seconds in (*parts, sum(parts)))
            row(hosts, shared, f"{sent / 1e6:,.0f} MB", *times)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--traffic", type=Path, metavar="FOLDER")
    parser.add_argument("--network", choices=traffic.MULTIPLES, default="Uninett2011")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--pairs", type=int, default=20_000, help="in the sample of Kdl")
    parser.add_argument("--hosts", type=int, nargs="+", default=[1, 16, 64])
    parser.add_argument("--delay-ms", type=float, default=1)
    parser.add_argument("--gbits", type=float, default=10, help="each host's bandwidth")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        harness = Harness(scratch, options)
        rates = measure_rates(harness)
        print(
            f"A shared row takes {numbers_per_row()} numbers in {ROUNDS} rounds. A message costs "
            f"{rates.message * 1e6:.0f} µs of CPU, and {rates.byte * 1e9:.1f} ns for each byte.\n"
        )
        heading("Instance", "Workers", "Shared rows", "Bytes: model", "Sent", "CPU: model", "Spent")
        check(harness, rates, "torus", torus(200))
        try:
            folder = harness.given("traffic", f"{options.network}.graph")
            check(harness, rates, options.network, traffic.case(folder, options.network))
            predict(harness, rates, "Kdl")
        except MissingInputError as reason:
            print(f"Skipped the rest: {reason}.", file=sys.stderr)


if __name__ == "__main__":
    main()
