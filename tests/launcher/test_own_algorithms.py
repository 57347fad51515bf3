import json
import sys

import msgpack
import numpy as np
import psutil
import pytest

import fairmesh
from fairmesh import InputError, Instance, RunError
from fairmesh.algorithms import choose_algorithm
from fairmesh_protocol.errors import Offence
from support.cases import NUDGE, ROOT, UPLINK, chain, packing
from support.command import alive, wait_until
from support.command import fairmesh as command
from support.lockstep import Lockstep, forged

CHAIN = chain(4)


@pytest.fixture
def write(tmp_path):
    def write(source):
        (tmp_path / "mine.py").write_text(source)
        return f"{tmp_path}/mine.py:mine"

    return write


def test_example_beats_the_safe_rule():
    instance = Instance.load(ROOT / "examples/valley.json")
    result = fairmesh.run(instance, NUDGE)
    assert result.rounds == 22
    assert result.omega > 1.5 * fairmesh.solve(instance, "safe").omega


def test_agent_sees_its_own_input():
    seen = {}
    fairmesh.solve(Instance.from_dict(UPLINK), lambda agent: seen.update({agent.name: agent}) or 0)
    b = seen["b"]
    assert vars(b).keys() == {"name", "resources", "parties"}
    assert (b.resources["uplink"].coefficient, b.resources["uplink"].members) == (0.2, ("a", "b"))
    assert (list(b.parties), b.neighbours, b.safe_value) == (["south"], ("a",), 2.5)


def test_oblivious_agent_does_not_know_who_shares_its_party():
    seen = {}
    fairmesh.solve(packing(CHAIN), lambda a: seen.update({a.name: a}) or 0, oblivious=True)
    assert seen["v000"].neighbours == ("v001",)
    assert seen["v000"].parties["p0"].members == ("v000",)


def test_messages_reach_only_their_addressees_and_as_copies():
    log = {}

    def gossip(agent, rounds=3):
        first = yield [agent.name, np.float32(0.5)]
        for message in first.values():
            message.append("scribble")
        if agent.name == "v003":
            return 0  # It falls silent.
        second = yield agent.to_each({agent.neighbours[-1]: agent.name})
        log[agent.name] = (first, second, (yield None))
        return 0

    network = Lockstep(CHAIN, choose_algorithm(gossip))
    for run in (network.run, lambda: fairmesh.solve(CHAIN, gossip)):
        log.clear()
        run()
        first = {v: [v, 0.5, "scribble"] for v in ("v001", "v003")}
        assert log["v002"] == (first, {"v001": "v001"}, {"v001": None})


def test_greedy_proposal_is_settled_into_a_feasible_one():
    assert list(fairmesh.solve(CHAIN, lambda agent: 1e300).x.values()) == [0.5] * 4


@pytest.mark.parametrize(
    "options", [{"mode": "tasks"}, {"mode": "processes"}, {"workers": 2}, None]
)
def test_exception_comes_back_with_agent_round_and_line(write, options):
    name = write(
        "def mine(agent, rounds=5):\n"
        "    for number in range(1, rounds + 1):\n"
        "        yield number\n"
        "        1 / (agent.name != 'v002' or number != 3)\n"
        "    return 0\n"
    )
    complaint = r'agent "v002" failed after round 3.*ZeroDivisionError.*mine.py line 4'
    with pytest.raises(RunError, match=complaint):
        fairmesh.run(CHAIN, name, **options) if options else fairmesh.solve(CHAIN, name)


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ("yield 1; yield 2", "more than its 1 rounds"),
        ("yield float('nan')", "NaN"),
        ("yield object()", "cannot be sent"),
        ("yield agent.to_each({'v003': 1})", "not its neighbour"),
        ("return -1", "returned -1"),
        ("yield", "returned None"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_misuse_of_the_interface_is_named(write, body, complaint):
    with pytest.raises(RunError, match=f'agent "v000" failed .*{complaint}'):
        fairmesh.solve(CHAIN, write(f"def mine(agent, rounds=1):\n    {body}\n"))


def test_endless_loop_does_not_hang_the_run(write):
    name = write(
        "import time\ndef mine(agent):\n    while agent.name == 'v001': time.sleep(1)\n    return 0"
    )
    with pytest.raises(RunError, match=r'"v001" .* still computing'):
        fairmesh.run(CHAIN, name, mode="tasks", patience=2)


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("def mine(agent:", "SyntaxError"),
        ("def other(agent): ...", "no attribute 'mine'"),
        ("mine = 3", "must be a function"),
        ("def mine(agent): yield", "how many rounds"),
    ],
)
def test_unusable_algorithm_is_refused_before_anything_starts(write, source, complaint):
    with pytest.raises(InputError, match=complaint):
        fairmesh.run(CHAIN, write(source))


def test_function_is_run_by_name_and_never_pickled(write, tmp_path, monkeypatch):
    write("def mine(agent):\n    return agent.safe_value / 2\n")
    monkeypatch.syspath_prepend(tmp_path)
    from mine import mine

    try:
        assert fairmesh.run(CHAIN, mine).omega == 0.25
    finally:
        del sys.modules["mine"]
    with pytest.raises(InputError, match="file of its own"):
        fairmesh.run(CHAIN, lambda agent: 0)


@pytest.mark.parametrize("verb", ["run", "solve"])
def test_module_in_the_current_folder_may_import_and_print(write, uplink_file, verb):
    write(
        "from helper import HALF\nprint('hi')\ndef mine(agent):\n    print('ho')\n    return HALF\n"
    )
    (uplink_file.parent / "helper.py").write_text("HALF = 0.5")
    done = command(
        verb, "uplink.json", "--algorithm", "mine:mine", "--json", cwd=uplink_file.parent
    )
    assert json.loads(done.stdout)["omega"] == 0.5
    assert done.stderr.count("ho\n") == 2


@pytest.mark.parametrize(
    ("letters", "offence"),
    [
        ([["v003", None, 1]], Offence.BEYOND_HORIZON),
        ([["v002", None, 1]] * 2, Offence.REPEATED),
        ([["v002", "v001", {"x": [float("inf")]}]], Offence.NON_FINITE),
    ],
)
def test_peers_letters_are_held_to_the_rules(letters, offence):
    def tamper(sender, receiver, number, body):
        return (
            forged(1, msgpack.packb(letters)) if (sender, receiver, number) == (2, 1, 1) else body
        )

    outcomes = Lockstep(CHAIN, choose_algorithm(NUDGE, rounds=2)).run(tamper).outcomes
    assert [(loss.peer, loss.offence) for loss in outcomes[1].losses] == [(2, offence)]


def test_turn_that_is_suddenly_long_is_not_taken_for_death(tmp_path):
    (tmp_path / "nap.py").write_text(
        "import time\ndef nap(agent, rounds=60):\n"
        "    for number in range(rounds):\n"
        "        time.sleep(6 * (number == 50 and agent.name == 'v001'))\n"
        "        yield number\n"
        "    return agent.safe_value\n"
    )
    result = fairmesh.run(chain(3), f"{tmp_path}/nap.py:nap", mode="processes", patience=4)
    assert result.status == "ok"


def test_forked_agents_draw_their_own_random_numbers(write, tmp_path):
    (tmp_path / "dice.py").write_text("import numpy\nRNG = numpy.random.default_rng()")
    name = write(
        "import random\nimport numpy.random\nfrom scipy import sparse\nimport dice\n"
        "DRAWS = [numpy.random.random, random.random, random.Random().random, dice.RNG.random,\n"
        "         numpy.random.RandomState().rand, numpy.random.default_rng().random]\n"
        "def mine(agent, rounds=1):\n"
        "    drawn = {draw() for draw in DRAWS}\n"
        "    heard = yield list(drawn)\n"
        "    return 0 if any(drawn & set(theirs) for theirs in heard.values()) else 0.25\n"
    )
    assert list(fairmesh.run(CHAIN, name, mode="processes").x.values()) == [0.25] * 4


@pytest.mark.parametrize("mode", ["tasks", "processes"])
def test_import_may_start_threads_and_processes_and_none_outlives_the_run(write, tmp_path, mode):
    name = write(
        "import multiprocessing, subprocess\n"
        "from concurrent.futures import ThreadPoolExecutor\n"
        "QUIET = {'stdout': subprocess.DEVNULL, 'stderr': subprocess.DEVNULL}\n"
        "BRIEF, LASTING = (subprocess.Popen(['sleep', s], **QUIET) for s in ('0', '20'))\n"
        "THREADS, PROCESSES = ThreadPoolExecutor(1), multiprocessing.Pool(1)\n"
        "THREADS.submit(int).result()\n"
        "def mine(agent):\n"
        "    print(LASTING.pid, file=open('pids', 'a'), flush=True)\n"
        "    return THREADS.submit(abs, -0.5).result() * PROCESSES.apply(abs, [-0.5])\n"
    )
    CHAIN.save(tmp_path / "chain.json")
    done = command("run", "chain.json", "--algorithm", name, "--mode", mode, "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["omega"] == 0.25, done.stderr
    pids = set(map(int, (tmp_path / "pids").read_text().split()))
    wait_until(lambda: not alive(p for p in psutil.process_iter() if p.pid in pids), 5)
