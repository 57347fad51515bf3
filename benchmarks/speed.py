"""The table of docs/performance.md. Each figure is a ratio of medians within this run.

Usage: python benchmarks/speed.py [--repeats N] [--peers VENV] [GROUP ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

from measuring import measure, medians
from rivals import central

from fairmesh import Instance, generate

RIVALS = Path(__file__).parent / "rivals"
FAIRMESH = Path(sys.executable).with_name("fairmesh")
EXCHANGE = RIVALS / "exchange.py"
PEERS = ("disropt==0.1.9", "mango-agents==2.4.0", "mpi4py")
MPIRUN = [
    *("mpirun", "--allow-run-as-root", "--oversubscribe", "--mca", "btl", "tcp,self"),
    *("--mca", "btl_tcp_if_include", "lo", "--mca", "oob_tcp_if_include", "lo"),
]
MESSAGES = 40_000
RATE_REPEATS = 9  # Many short turns, since a shared machine's speed drifts within a minute.
FEW_ROUNDS = 10


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


class Benchmarks:
    def __init__(self, folder, repeats, peers):
        self.folder, self.peers = Path(folder), peers
        self.medians, self.torus = partial(medians, repeats), cache(self._torus)

    def _torus(self, side):
        generate.grid((side, side), torus=True).save(path := self.folder / f"torus{side}.json")
        return path

    def run(self, path, *flags, **options):
        return measure(
            FAIRMESH, "run", path, "--out", self.folder / "result.json", *flags, **options
        )

    def result(self):
        return json.loads((self.folder / "result.json").read_text())

    def peers_python(self):
        if not (python := self.peers / "bin/python").exists():
            subprocess.run([sys.executable, "-m", "venv", self.peers], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
        return python

    def central(self):
        generate.sensors(50_000).save(sensors := self.folder / "sensors.json")
        generate.sensors(500).save(small := self.folder / "small.json")
        self._beside_highs("100,000-agent torus", self.torus(316), 300, 60)
        self._beside_highs("100,000-link sensor network", sensors, 300, 60)
        self._beside_highs("1,000-link sensor network", small, 300)

    def _beside_highs(self, name, path, *round_counts):
        instance = Instance.load(path)
        first, optimum = central.highs(instance, "ipm", 600)
        others = {
            method: central.highs(instance, method, first)[0] for method in ("simplex", "pdlp")
        }
        fastest = min({"ipm": first, **others}.items(), key=lambda pair: pair[1])[0]
        reached = {}

        def ours(rounds):
            seconds = self.run(path, "--workers", 2, "--rounds", rounds).seconds
            reached[rounds] = self.result()["omega"] / optimum
            return seconds

        theirs, *mine = self.medians(
            lambda: central.highs(instance, fastest, 600)[0],
            *(partial(ours, rounds) for rounds in round_counts),
        )
        for rounds, seconds in zip(round_counts, mine, strict=True):
            work = f"{name}, balance to {reached[rounds]:.4f} in {rounds} rounds"
            ratio = f"{theirs / seconds:#.2g}× as fast"
            row(work, f"{seconds:.2f} s", f"HiGHS {fastest}: {theirs:.2f} s", ratio)

    def million(self):
        trials = [partial(self.run, self.torus(side), "--workers", 2) for side in (316, 1000)]
        small, large = self.medians(*(lambda trial=trial: trial().seconds for trial in trials))
        memory, result = trials[1](watch_memory=True).memory, self.result()
        work = f"1,000,000-agent torus, to at least {result['omega'] / result['upper_bound']:.4f}"
        ours = f"{large:.1f} s, {memory / 2**30:.1f} GiB, {result['bytes'] / 1e6:.1f} MB sent"
        row(work, ours, f"Our 100,000: {small:.2f} s", f"{large / small:.1f}× the time")

    def averaging(self):
        problems = central.local_lps(Instance.load(path := self.torus(100)), 2)
        ours, theirs = self.medians(
            lambda: self.run(path, "--algorithm", "averaging", "--workers", 2).seconds,
            partial(central.linprog_loop, problems),
        )
        ratio = f"{theirs / ours:.1f}× as fast"
        row("averaging, R=2, 10,000 agents", f"{ours:.2f} s", f"linprog: {theirs:.1f} s", ratio)

    def _play(self, side, mode, algorithm, rounds):
        flags = ("--mode", mode, "--algorithm", algorithm, "--rounds", rounds, "--no-exact")
        return self.run(self.torus(side), *flags)

    def _rates(self, side, mode, rivals):
        """Each rival is a command, to which the number of rounds is added."""
        rounds = MESSAGES // (4 * side**2)

        def exchange_seconds():
            told = self._play(side, mode, f"{EXCHANGE}:timed_exchange", rounds + 1).errors
            return sum(map(float, dict(map(str.split, told.splitlines())).values()))

        def balance_seconds():
            """It cannot time itself, so starting up is taken out as the cost of a short run."""
            few, many = (self._play(side, mode, "balance", FEW_ROUNDS + n * rounds) for n in (0, 2))
            return (many.cpu_seconds - few.cpu_seconds) / 2

        def rival_seconds(command):
            return float(measure(*command, rounds).output.split()[-1])

        trials = [balance_seconds, exchange_seconds]
        trials += [partial(rival_seconds, command) for command in rivals.values()]
        balance, exchange, *theirs = (
            rounds * 4 * side**2 / seconds for seconds in medians(RATE_REPEATS, *trials)
        )
        beside = ", ".join(f"{name}: {r:,.0f}" for name, r in zip(rivals, theirs, strict=True))
        for work, ours in (("Exchange", exchange), ("balance", balance)):
            ratios = " and ".join(f"{ours / each:.2f}×" for each in theirs)
            row(
                f"{work}, {side**2} {mode}",
                f"{ours:,.0f} per CPU-second",
                beside,
                f"{ratios} the rate",
            )

    def tasks(self):
        self._rates(8, "tasks", {"Bare Trio": [sys.executable, RIVALS / "on_trio.py", 64]})

    def processes(self):
        python = self.peers_python()
        for side in (4, 8):
            rivals = {
                "DISROPT": [*MPIRUN, "-n", side**2, python, RIVALS / "on_disropt.py"],
                "mango": [python, RIVALS / "on_mango.py", side**2],
            }
            self._rates(side, "processes", rivals)

    def launch(self):
        flags = ("--mode", "processes", "--algorithm", f"{EXCHANGE}:exchange", "--rounds")
        mango = partial(measure, self.peers_python(), RIVALS / "on_mango.py", 64)
        contenders = [
            partial(self.run, self.torus(8), *flags),
            *(lambda n, s=start, **o: mango(n, s, **o) for start in ("spawn", "fork")),
        ]
        ours, *theirs = self.medians(*(lambda c=c: c(FEW_ROUNDS).seconds for c in contenders))
        size, *sizes = (c(300, watch_memory=True).memory / 64 / 2**20 for c in contenders)
        for start, seconds, other in zip(("started afresh", "forked"), theirs, sizes, strict=True):
            row(
                "64 processes, launch to exit",
                f"{ours:.2f} s, {size:.1f} MiB each",
                f"mango, {start}: {seconds:.2f} s, {other:.1f} MiB",
                f"{seconds / ours:.2g}× as fast, {size / other:.2f}× the memory",
            )

    def crowd(self):
        generate.grid((20, 25), torus=True).save(path := self.folder / "crowd.json")
        trial = partial(self.run, path, "--mode", "processes", "--rounds", FEW_ROUNDS)
        (seconds,), memory = self.medians(lambda: trial().seconds), trial(watch_memory=True).memory
        row("500 processes, launch to exit", f"{seconds:.1f} s, {memory / 2**30:.1f} GiB", "", "")

    def help(self):
        commands = [(FAIRMESH, "--help"), (sys.executable, "-c", "import trio")]
        ours, trio = medians(15, *(lambda c=c: measure(*c).seconds for c in commands))
        beside = f"`import trio`: {trio:.3f} s"
        row("`fairmesh --help`", f"{ours:.3f} s", beside, f"{ours / trio:.2f}× the time")


GROUPS = ("central", "million", "averaging", "tasks", "processes", "launch", "crowd", "help")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peers", type=Path, default=RIVALS / ".venv", help="the peers' venv")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"there is no group {min(unknown)}")
    row("Work", "fairmesh", "Beside", "Ratio")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        benchmarks = Benchmarks(folder, options.repeats, options.peers)
        for group in options.groups or GROUPS:
            getattr(benchmarks, group)()


if __name__ == "__main__":
    main()
