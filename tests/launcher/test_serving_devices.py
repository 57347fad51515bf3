"""`fairmesh agent --serve`, as processes that talk over TLS."""

import json
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack

import httpx
import pytest
from click.testing import CliRunner

from fairmesh import InputError, Instance, cli
from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.state_folder import open_storage
from fairmesh.serving.patches import merge
from support.cases import ROOT
from support.command import started, succeeds, wait_until
from support.optimum import highs_optimum
from support.remote import VALLEY
from support.serving_devices import free_ports, serving, split

LEAVE = {"resources": {"uplink": {"agents": {"b": None}}}, "parties": {"south": None}}


def about(**x):
    return pytest.approx(x, rel=0.01)


def capacity(value):
    return {"resources": {"uplink": {"capacity": value}}}


def newcomer(name):
    return {
        "resources": {"uplink": {"agents": {name: 1}}},
        "parties": {name.upper(): {"agents": {name: 1}}},
    }


@pytest.fixture
def pair(tmp_path, uplink_file):
    """a + 2b ≤ 10, so each gets a third of the capacity."""
    pins = ["agents=a", "agents=b"]
    return split(tmp_path / "pair", uplink_file, pins, "--patience", 1, "--rounds", 150)


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(serving(*arguments))


def test_patches_to_any_device_lead_to_the_optimum_of_the_whole(tmp_path, start):
    pins = ["'resources=west mast'", "'resources=hill mast'", "agents=*/east,*/fibre"]
    devices = [start(file) for file in split(tmp_path / "valley", VALLEY, pins, "--patience", 5)]
    patches = [
        {"parties": {"farm": {"demand": 25}, "school": {"limit": 50}}},
        {"resources": {"hill mast": {"agents": {"mill/hill": 3}}}},
        {"resources": {"fibre": {"capacity": 0}}},
    ]
    document = json.loads(VALLEY.read_text())
    for device, patch in zip(devices, patches, strict=True):
        device.send(patch)
        device.process.stdin.close()
        document = merge(document, patch)
    optimum = highs_optimum(patched := Instance.from_dict(document))

    def optimal():
        x = {v: value for device in devices for v, value in device.shows(patches=1)["x"].items()}
        feasible = max(patched.loads(x).values()) <= 1 + 1e-9
        return feasible and min(patched.benefits(x).values()) > 0.98 * optimum

    wait_until(optimal, 30)
    assert devices[1].shows()["parties"]["farm"]["demand"] == 25
    for device in devices:
        device.process.terminate()
    assert [device.process.wait(10) for device in devices] == [0, 0, 0]


def test_killed_device_keeps_its_patches_and_catches_up_on_others(pair, start):
    one, two = map(start, pair)
    two.shows(x=about(b=10 / 3))
    one.kill()
    two.send({"parties": {"south": {"demand": 2}}})
    two.send(capacity(20))
    two.shows(patches=2, unreachable=["d0"], status="degraded")
    two.kill()
    one = start(pair[0])  # It has heard of neither patch, and accepts a third.
    one.send({"resources": {"uplink": {"agents": {"a": 4}}}})
    one.shows(patches=1, x=about(a=10 / 12), unreachable=["d1"])
    two = start(pair[1])
    one.shows(x=about(a=2.5), status="ok")  # 4a + 2b = 20, and b = 2a.
    two.shows(x=about(b=5), patches=2)


def test_patches_to_one_number_on_both_sides_of_a_break_end_the_same(pair, start):
    one, two = map(start, pair)
    one.shows(x=about(a=10 / 3))
    two.process.send_signal(signal.SIGSTOP)
    two.send(capacity(30))
    one.send(capacity(6))
    one.shows(x=about(a=2), unreachable=["d1"])
    two.process.send_signal(signal.SIGCONT)
    for device, agent in ((two, "b"), (one, "a")):  # They share a clock, and 30 came later.
        line = device.shows(x=about(**{agent: 10}), status="ok")
        assert line["resources"]["uplink"]["capacity"] == 30


def test_dead_agent_keeps_its_share_until_it_is_retired(pair, start):
    one, two = map(start, pair)
    one.shows(x=about(a=10 / 3))
    two.kill()
    one.send({"resources": LEAVE["resources"]})
    one.shows(patches=1, x=about(a=10 / 3), unreachable=["d1"])
    one.send({"retire": ["b"]})
    one.shows(x=about(a=10))
    two = start(pair[1])
    two.shows(x={}, parties={})
    assert not any(line["x"] for line in two.lines)


def test_callback_never_sees_an_overload_as_agents_leave_and_join(pair, start, tmp_path):
    (tmp_path / "limiter.py").write_text(
        "import time\n"
        "def apply(agent, value):\n"
        "    time.sleep(0.2 * (value == 0))\n"
        f"    with open({str(tmp_path / 'calls')!r}, 'a') as log:\n"
        "        log.write(f'{agent} {value}\\n')\n"
    )
    one, two = (start(file, "--on-value", tmp_path / "limiter.py:apply") for file in pair)
    two.shows(x=about(b=10 / 3))
    one.send({"retire": ["b"]})
    one.shows(x=about(a=10))
    two.send(newcomer("c"))
    two.shows(x=about(c=5))
    x = {}
    for agent, value in map(str.split, (tmp_path / "calls").read_text().splitlines()):
        x[agent] = float(value)
        assert sum(x.values()) + x.get("b", 0) <= 10 + 1e-9
    assert x == about(a=5, b=0, c=5)


def test_device_is_added_while_the_others_run(pair, start):
    one, two = map(start, pair)
    one.shows(x=about(a=10 / 3))
    place = ("--address", "127.0.0.1", "--port", *free_ports(1), "--near", "d0")
    succeeds("add-device", pair[0].parent, "late", *place)
    late = start(pair[0].with_name("late.json"))
    late.shows(x={})
    late.send(capacity(1))
    late.says('Refused the patch on line 1: this device has no agent in resource "uplink"')
    late.send(newcomer("c"))
    late.shows(x=about(c=2.5))
    late.send(capacity(20))
    two.shows(x=about(b=5))
    two.send(LEAVE)
    late.shows(x=about(c=10))


def test_device_that_has_lost_its_state_takes_no_even_share(pair, start):
    one, two = map(start, pair)
    two.shows(x=about(b=10 / 3))  # So a's even share, 5, would overload the uplink.
    one.kill()
    shutil.rmtree(pair[0].with_suffix(".state"))
    one = start(pair[0])
    one.shows(x=about(a=10 / 3))
    assert one.lines[0]["x"] == {"a": 0}


def test_device_that_cannot_write_says_so_on_every_channel_until_it_can(pair, start):
    (port,) = free_ports(1)
    one, two = start(pair[0]), start(pair[1], "--http", port)
    two.shows(x=about(b=10 / 3))
    resource.prlimit(two.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    one.send(capacity(3))
    one.shows(x=about(a=1), unreachable=["d1"])
    line = two.shows(x=about(b=1), status="degraded", settled=False)
    assert "rows: cannot be written: File too large" in line["disk_error"]
    two.says(line["disk_error"])
    assert httpx.get(f"http://127.0.0.1:{port}/status").json()["trouble"] == line["disk_error"]
    assert httpx.get(f"http://127.0.0.1:{port}/healthz").status_code == 503
    resource.prlimit(two.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    one.shows(status="ok")
    assert two.shows(status="ok")["resources"]["uplink"]["capacity"] == 3
    assert httpx.get(f"http://127.0.0.1:{port}/healthz").status_code == 200


def test_files_of_version_1_serve_and_say_what_they_lack(pair, start):
    for file in pair:
        document = json.loads(file.read_text())
        del document["rows"], document["contacts"]
        file.write_text(json.dumps(document | {"version": 1}))
    one, two = map(start, pair)
    one.shows(x=about(a=10 / 3))
    one.send(capacity(5))
    one.says('version 1, which lacks the capacity of resource "uplink"')
    two.send(LEAVE)
    one.shows(x=about(a=10))


def test_device_prints_for_a_person_and_loads_no_slow_library(tmp_path, uplink_file):
    (file,) = split(tmp_path / "alone", uplink_file, [""], "--algorithm", "safe")
    words = [sys.executable, "-X", "importtime", "-m", "fairmesh", "agent", file, "--serve"]
    patches = '{"resources": {"uplink": {"agents": {"\\u001b[2J": 1}}}}\nnonsense\n'
    with (tmp_path / "errors").open("w") as errors:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
        with subprocess.Popen([*words, "--out", tmp_path / "state"], text=True, **pipes) as device:
            try:
                device.stdin.write(patches)
                device.stdin.close()
                assert any(line.startswith("\\x1b[2J\t3.33") for line in device.stdout)
                wait_until(lambda: "on line 2" in (tmp_path / "errors").read_text())
            finally:
                device.terminate()
    assert json.loads((tmp_path / "state").read_text())["patches"] == 1
    loaded = {line.split()[-1] for line in (tmp_path / "errors").read_text().splitlines()}
    assert "trio" in loaded and not loaded & {"scipy", "networkx", "cryptography", "rich", "jinja2"}


def test_failing_callback_stops_the_device_with_its_cause(pair, tmp_path):
    (tmp_path / "bad.py").write_text("def apply(agent, value):\n    raise OSError('no limiter')\n")
    with started("agent", pair[0], "--serve", "--on-value", tmp_path / "bad.py:apply") as device:
        _, errors = device.communicate(timeout=30)
    assert device.returncode == 1 and "Traceback" not in errors
    assert 'the callback of agent "a" failed: OSError: no limiter' in errors


def test_only_the_very_first_start_may_take_even_shares(pair, tmp_path):
    file, state = DeviceFile.load(pair[0]), tmp_path / "d0.state"
    with open_storage(file, state) as storage:
        assert storage.first_start
        with pytest.raises(InputError, match="running already"), open_storage(file, state):
            pass
    with open_storage(file, state) as storage:
        assert not storage.first_start
    with pytest.raises(InputError, match="for another device"):
        open_storage(DeviceFile.load(pair[1]), state).__enter__()
    (state / "rows").write_text((state / "rows").read_text().replace('"birth":', '"birth":1'))
    with pytest.raises(InputError, match=r"rows: is damaged .* --fresh"):
        open_storage(file, state).__enter__()
    with open_storage(file, state, fresh=True) as storage:
        assert (storage.first_start, storage.snapshot.patches) == (False, 0)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["add-device", ".", "d1"], 'there is a device "d1" already'),
        (["add-device", ".", "new", "--near", "d11"], 'Did you mean "d1"'),
        (["add-device", "..", "new"], "holds no authority.key"),
        (["agent", "d0.json", "--on-value", "f.py:g"], "Add --serve"),
        (["agent", "d0.json", "--serve", "--wait", "3"], "Drop --wait"),
    ],
)
def test_misuse_is_explained(pair, monkeypatch, words, message):
    monkeypatch.chdir(pair[0].parent)
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(cli.fairmesh, words, catch_exceptions=False)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
def test_systemd_accepts_the_units(tmp_path):
    for unit in (ROOT / "deploy").glob("fairmesh-device.*"):  # It checks that the program exists.
        text = unit.read_text().replace("/opt/fairmesh/bin/fairmesh", sys.executable)
        (tmp_path / unit.name).write_text(text)
    units = sorted(tmp_path.iterdir())
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    complaints = [line for line in done.stderr.splitlines() if "fairmesh" in line]
    assert (len(units), done.returncode, complaints) == (2, 0, [])
