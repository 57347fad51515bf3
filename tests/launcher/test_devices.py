"""split, agent and check, with no launcher."""

import json
import subprocess
import sys
from contextlib import ExitStack, suppress
from functools import partial

import pytest
import trio

from fairmesh import InputError, Instance, RunError, check
from fairmesh.devices.agent import run_from_file
from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.gather import read_result
from fairmesh.progress import silent
from fairmesh_protocol.limits import PROTOCOL_VERSION, RELEASE
from fairmesh_protocol.shares import Shares
from fairmesh_protocol.wire import frame
from fairmesh_runtime.transport.connection import Connection, Disconnected
from fairmesh_runtime.transport.network import Address, Tcp
from fairmesh_runtime.transport.tls import Identity, Tls
from support.cases import NUDGE, ROOT, UPLINK
from support.command import fairmesh, started, succeeds
from support.remote import VALLEY, local_answer
from support.serving_devices import split

PINS = ["'resources=west mast'", "'resources=hill mast'", "agents=*/east,*/fibre"]


def run_here(*paths, wait=60, fresh=False):
    """Run devices side by side in this process, and write their outputs."""
    outputs = {}

    async def one(path):
        journal = path.with_suffix(".journal")
        output = await run_from_file(DeviceFile.load(path), journal, fresh, wait, print)
        path.with_suffix(".out.json").write_text(output.to_json())
        outputs[path] = output

    async def every():
        async with trio.open_nursery() as nursery:
            for path in paths:
                nursery.start_soon(one, path)

    trio.run(every if len(paths) > 1 else partial(one, *paths))
    return [outputs[path] for path in paths]


@pytest.fixture
def pair(tmp_path, uplink_file):
    """In the fair allocation a gives part of its share to b."""
    return split(tmp_path / "pair", uplink_file, ["agents=a", "agents=b"], "--patience", 2)


def test_devices_that_start_far_apart_give_the_local_answer(tmp_path):
    files = split(tmp_path / "valley", VALLEY, PINS, "--patience", 2)
    with ExitStack() as stack:
        devices = [stack.enter_context(started("agent", file)) for file in files[:0:-1]]
        assert "Waiting for" in devices[1].stderr.readline()  # Only after more than the patience.
        devices.append(stack.enter_context(started("agent", files[0])))
        assert [device.wait(60) for device in devices] == [0, 0, 0]
    succeeds("check", VALLEY, tmp_path / "valley", "--out", tmp_path / "result.json")
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["x"] == local_answer()
    assert result["omega"] <= 1.25 <= result["upper_bound"] < 1.27


def test_devices_keep_to_limits_and_one_may_have_only_stopped_agents(tmp_path):
    instance = Instance.load(path := ROOT / "tests/formats/2/instance.json")
    files = split(tmp_path / "outage", path, ["agents=n", "agents=s,w", "agents=s2"])
    run_here(*files)
    result = read_result(instance, [tmp_path / "outage"], silent)
    assert result.x == pytest.approx({"n": 2, "s": 8, "s2": 0, "w": 0}, rel=2e-3)
    assert check(instance, result).passed and result.upper_bound < 2.04


def test_file_is_private_and_holds_only_what_its_device_needs(tmp_path):
    files = split(tmp_path / "valley", VALLEY, PINS)
    west, *others = (json.loads(file.read_text()) for file in files)
    assert {file.stat().st_mode & 0o777 for file in files} == {0o600}
    rows = west["resources"] + west["parties"]
    assert [row["name"] for row in rows] == ["west mast", "clinic", "farm", "school"]
    assert {v for row in rows for v in row["coefficients"]} == west["agents"].keys()
    assert [(p["device"], [*p["agents"]]) for p in west["peers"]] == [
        ("d1", ["clinic/hill", "farm/hill"])
    ]
    assert len({file["keys"]["key"] for file in (west, *others)}) == 3


@pytest.mark.parametrize("algorithm", [("safe",), ("averaging",), (NUDGE, "--rounds", 4)])
def test_every_algorithm_runs_on_devices(tmp_path, algorithm):
    outputs = run_here(*split(tmp_path / "d", VALLEY, [""] * 3, "--algorithm", *algorithm))
    result = read_result(Instance.load(VALLEY), [tmp_path / "d"], silent)
    rounds = {"rounds": 4} if len(algorithm) > 1 else {}
    assert result.x == local_answer(VALLEY, algorithm[0], **rounds)
    assert result.messages == sum(output.messages for output in outputs) > 0
    assert check(Instance.load(VALLEY), result).passed


def test_device_that_never_starts_is_lost_and_a_second_try_can_succeed(pair):
    (alone,) = run_here(pair[0], wait=0.1)
    result = read_result(Instance.from_dict(UPLINK), [pair[0].parent], silent)
    assert (alone.status, result.status, result.x) == ("degraded", "degraded", {"a": 5, "b": None})
    assert [output.status for output in run_here(*pair)] == ["ok", "ok"]


async def act_as_another_release(file, version, release):
    """The handshake of that release, by hand. With no `release` it hangs up, as 0.1.0 does."""
    keys, (peer,), heard = file.keys, file.peers, []
    network = Tls(Identity(keys.authority, keys.certificate, keys.key), Tcp(latecomers=True))

    async def answer():
        listener, _ = await network.listen(Address(file.address, file.port), 1)
        async with listener, await listener.accept() as stream:
            await network.identify(stream)
            await (connection := Connection(stream)).send(frame(["challenge", version, bytes(16)]))
            heard.append(await connection.receive(list))
            if release:
                await connection.send(frame(["mismatch", version, release]))

    async def call():
        while True:
            with suppress(Disconnected):
                stream = await network.connect(Address(peer.address, peer.port), peer.id)
                break
            await trio.sleep(0.05)
        heard.append((await (connection := Connection(stream)).receive(list))[:2])
        if release:
            await connection.send(frame(["mismatch", version, release]))
            heard.append(await connection.receive(list))
        await connection.close()

    if file.id > peer.id:
        await answer()
    if file.id < peer.id or not release:
        await call()
    return heard


@pytest.mark.parametrize("ours", [0, 1], ids=["we call", "we listen"])
@pytest.mark.parametrize(("version", "release"), [(1, None), (7, "3.1.4")])
async def test_other_release_is_refused_by_name(pair, ours, version, release):
    told, outputs = [], []

    async def run_ours():
        file, journal = DeviceFile.load(pair[ours]), pair[ours].with_suffix(".journal")
        outputs.append(await run_from_file(file, journal, False, 600, told.append))

    with trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(run_ours)
            heard = await act_as_another_release(DeviceFile.load(pair[1 - ours]), version, release)
    (lost,) = outputs[0].lost_peers
    assert (lost.violation, outputs[0].grants) == ("wrong-version", [])
    assert f"fairmesh {release or '0.1.0'} (protocol version {version})" in lost.reason
    mismatch, challenge = ["mismatch", PROTOCOL_VERSION, RELEASE], ["challenge", PROTOCOL_VERSION]
    assert (mismatch if release else challenge) in heard
    assert not pair[ours].with_suffix(".journal").exists()  # So it may try again.


async def test_refusal_is_told_while_other_peers_are_still_awaited(tmp_path):
    files = [DeviceFile.load(path) for path in split(tmp_path / "valley", VALLEY, PINS)]
    tell, told = trio.open_memory_channel(100)
    journal = tmp_path / "journal"
    with trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(run_from_file, files[1], journal, False, 600, tell.send_nowait)
            await act_as_another_release(files[0], 7, "3.1.4")
            while not (line := await told.receive()).startswith('Refusing "d0"'):
                assert line.startswith("Waiting")
            assert "3.1.4" in line
            nursery.cancel_scope.cancel()


def test_second_incarnation_never_takes_a_grant_back(pair, monkeypatch):
    class PowerCut(BaseException):
        pass

    def take(shares, grants):
        raise PowerCut

    with monkeypatch.context() as patch, pytest.raises(BaseExceptionGroup):
        patch.setattr(Shares, "take", take)
        run_here(*pair)
    (giver,) = run_here(pair[0])
    assert (giver.status, giver.x) == ("interrupted", {"a": pytest.approx(10 / 3, rel=1e-2)})

    pair[0].with_suffix(".journal").write_text('{"version": 1, "dep')
    with pytest.raises(RunError, match="cannot know what it gave away"):
        run_here(pair[0])
    assert [output.status for output in run_here(*pair, fresh=True)] == ["ok", "ok"]


@pytest.mark.parametrize("version", [1, 2])
def test_grant_between_devices_of_many_agents_is_reserved_and_recalled(tmp_path, version):
    """Agent c, which is agent 2 on device 1, gives half of its share to a and b on device 0."""
    parties = {
        v: {"demand": demand, "agents": {v: 1}} for v, demand in zip("abc", (5, 5, 2), strict=True)
    }
    instance = Instance({"link": {"capacity": 12, "agents": dict.fromkeys("abc", 1)}}, parties)
    instance.save(path := tmp_path / "three.json")
    files = split(tmp_path / "d", path, ["agents=a,b", "agents=c"], "--algorithm", "averaging")
    written = json.loads(run_here(*files)[1].to_json())
    assert written["grants"] == [[0, 1, 0, pytest.approx(2**37)]]
    if version == 1:
        written |= {"version": 1, "grants": [[0, 2, 0, 2**36], [0, 2, 1, 2**36]]}
        files[1].with_suffix(".journal").write_text(json.dumps(written))
    assert json.loads(run_here(files[1])[0].to_json()) == written
    result = read_result(instance, [files[1].with_suffix(".out.json")], silent)
    assert result.reserved == pytest.approx({"link": 10 / 12})


def test_check_catches_outputs_that_overload_or_do_not_belong(pair, tmp_path, uplink_file):
    run_here(*pair)
    run_here(*split(tmp_path / "other", uplink_file, ["agents=a", "agents=b"]))
    ours, theirs = tmp_path / "pair/d0.out.json", tmp_path / "other/d1.out.json"
    with pytest.raises(InputError, match="another deployment"):
        read_result(Instance.from_dict(UPLINK), [ours, theirs], silent)
    with pytest.raises(InputError, match="another instance"):
        read_result(Instance.load(VALLEY), [ours], silent)
    ours.write_text(json.dumps(json.loads(ours.read_text()) | {"x": {"a": 5}}))
    done = fairmesh("check", uplink_file, tmp_path / "pair")
    assert done.returncode == 1 and "overloaded" in done.stderr


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"version": 2', '"version": 3', "upgrade fairmesh"),
        ('"b": 1', '"c": 1', "do not fit"),
        ("BEGIN PRIVATE", "BEGIN", "keys are damaged"),
        ('"patience"', '"patient"', "no device file"),
    ],
)
def test_damaged_file_is_refused(pair, old, new, complaint):
    pair[0].write_text(pair[0].read_text().replace(old, new))
    with pytest.raises(InputError, match=complaint):
        run_here(pair[0])


def test_device_loads_nothing_that_only_a_launcher_needs():
    program = "import sys, fairmesh.devices.agent; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"scipy", "rich", "cryptography"} & set(loaded)
