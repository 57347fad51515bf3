"""The groups of speed.py that time messages and processes, beside other runtimes."""

import subprocess
import sys
from functools import partial

from harness import FAIRMESH, FEW_ROUNDS, RIVALS, row
from measuring import measure, medians

from fairmesh import generate

EXCHANGE = RIVALS / "exchange.py"
PEERS = ("disropt==0.1.9", "mango-agents==2.4.0", "mpi4py")
MPIRUN = [
    *("mpirun", "--allow-run-as-root", "--oversubscribe", "--mca", "btl", "tcp,self"),
    *("--mca", "btl_tcp_if_include", "lo", "--mca", "oob_tcp_if_include", "lo"),
]
MESSAGES = 40_000
RATE_TURNS = 3  # For each repeat. They are short, since a shared machine's speed drifts.


def _peers_python(harness):
    if not (python := harness.options.peers / "bin/python").exists():
        subprocess.run([sys.executable, "-m", "venv", harness.options.peers], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
    return python


def _play(harness, side, mode, algorithm, rounds):
    flags = ("--mode", mode, "--algorithm", algorithm, "--rounds", rounds, "--no-exact")
    return harness.run(harness.torus(side), *flags)


def _rates(harness, side, mode, rivals):
    """Each rival is a command, to which the number of rounds is added."""
    rounds = harness.size(MESSAGES, MESSAGES // 10) // (4 * side**2)

    def exchange_seconds():
        told = _play(harness, side, mode, f"{EXCHANGE}:timed_exchange", rounds + 1).errors
        return sum(map(float, dict(map(str.split, told.splitlines())).values()))

    def balance_seconds():
        """It cannot time itself, so starting up is taken out as the cost of a short run."""
        few, many = (_play(harness, side, mode, "balance", FEW_ROUNDS + n * rounds) for n in (0, 2))
        return (many.cpu_seconds - few.cpu_seconds) / 2

    def rival_seconds(command):
        return float(measure(*command, rounds).output.split()[-1])

    trials = [balance_seconds, exchange_seconds]
    trials += [partial(rival_seconds, command) for command in rivals.values()]
    balance, exchange, *theirs = (
        rounds * 4 * side**2 / seconds
        for seconds in medians(RATE_TURNS * harness.options.repeats, *trials)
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


def tasks(harness):
    _rates(harness, 8, "tasks", {"Bare Trio": [sys.executable, RIVALS / "on_trio.py", 64]})


def processes(harness):
    python = _peers_python(harness)
    for side in (4, 8):
        rivals = {
            "DISROPT": [*MPIRUN, "-n", side**2, python, RIVALS / "on_disropt.py"],
            "mango": [python, RIVALS / "on_mango.py", side**2],
        }
        _rates(harness, side, "processes", rivals)


def launch(harness):
    flags = ("--mode", "processes", "--algorithm", f"{EXCHANGE}:exchange", "--rounds")
    mango = partial(measure, _peers_python(harness), RIVALS / "on_mango.py", 64)
    contenders = [
        partial(harness.run, harness.torus(8), *flags),
        *(lambda n, s=start, **o: mango(n, s, **o) for start in ("spawn", "fork")),
    ]
    ours, *theirs = harness.medians(*(lambda c=c: c(FEW_ROUNDS).seconds for c in contenders))
    size, *sizes = (c(300, watch_memory="pss").memory / 64 / 2**20 for c in contenders)
    for start, seconds, other in zip(("started afresh", "forked"), theirs, sizes, strict=True):
        row(
            "64 processes, launch to exit",
            f"{ours:.2f} s, {size:.1f} MiB each",
            f"mango, {start}: {seconds:.2f} s, {other:.1f} MiB",
            f"{seconds / ours:.2g}× as fast, {size / other:.2f}× the memory",
        )


def abilene(harness):
    """Its wide rows make many links to open, and `safe` does little else."""
    name = harness.size("abilene.json", "intel-lab.json")
    path, flags = harness.given("instances", name) / name, ("--mode", "processes")
    (seconds,) = harness.medians(lambda: harness.run(path, *flags, "--algorithm", "safe").seconds)
    result = harness.result()
    work = f"{path.stem}, safe, {result['processes']} processes, to ω = {result['omega']:.4g}"
    row(work, f"{seconds:.1f} s, {result['messages']:,} messages", "", "")


def crowd(harness):
    path = harness.save("crowd", generate.grid((20, 25), torus=True))
    trial = partial(harness.run, path, "--mode", "processes", "--rounds", FEW_ROUNDS)
    (seconds,), memory = harness.medians(lambda: trial().seconds), trial(watch_memory="pss").memory
    row("500 processes, launch to exit", f"{seconds:.1f} s, {memory / 2**30:.1f} GiB", "", "")


def help_command(_):
    commands = [(FAIRMESH, "--help"), (sys.executable, "-c", "import trio")]
    ours, trio = medians(15, *(lambda c=c: measure(*c).seconds for c in commands))
    beside = f"`import trio`: {trio:.3f} s"
    row("`fairmesh --help`", f"{ours:.3f} s", beside, f"{ours / trio:.2f}× the time")
