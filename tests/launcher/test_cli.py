import json
import os
import signal

import pytest

from fairmesh import Instance, generate
from support.command import fairmesh, hear_hangups, started, succeeds

CONTRACT = {
    "version",
    "status",
    "x",
    "omega",
    "upper_bound",
    "max_load",
    "rounds",
    "messages",
    "bytes",
}


def test_json_is_the_result_and_nothing_else_and_check_judges_it(uplink_file, tmp_path):
    out = tmp_path / "result.json"
    done = fairmesh("run", uplink_file, "--algorithm", "averaging", "--json", "--out", out)
    result = json.loads(done.stdout)
    assert done.returncode == 0
    assert result.keys() >= CONTRACT and result == json.loads(out.read_text())
    succeeds("check", uplink_file, out)

    out.write_text(json.dumps(result | {"x": {"a": 4, "b": 4}}))
    rejected = fairmesh("check", uplink_file, out, "--json")
    assert (rejected.returncode, json.loads(rejected.stdout)["passed"]) == (1, False)
    assert '"uplink" is overloaded' in rejected.stderr


def test_summary_tells_a_person_what_matters(uplink_file):
    summary = succeeds("solve", uplink_file, "--algorithm", "safe")
    for fact in ("ω = 2.5", "3.33333", "75.00%", "south", "uplink", "100.00%", "2 rounds"):
        assert fact in summary


def test_names_stay_text_in_a_terminal(tmp_path):
    rows = {name: {"agents": {name: 1}} for name in ("[/bold]", "\x1b[2J", ":smile:", "\ud800")}
    Instance(rows, rows).save(tmp_path / "odd.json")
    done = fairmesh("solve", tmp_path / "odd.json", "--out", tmp_path / "result.json")
    assert done.returncode == 0
    assert all(shown in done.stdout for shown in ("[/bold]", r"\x1b[2J", ":smile:", r"\ud800"))
    succeeds("check", tmp_path / "odd.json", tmp_path / "result.json")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["run", "absent.json"], "absent.json: cannot be read"),
        (["run", "uplink.json", "--out", "uplink.json"], "would be lost"),
        (["solve", "uplink.json", "--out", "absent/result.json"], "folder is missing"),
        (["check", "uplink.json", "uplink.json"], "not a result"),
        (["generate", "grid", "--shape", "big"], "20x20"),
    ],
)
def test_bad_input_exits_2_without_a_traceback(uplink_file, arguments, complaint):
    done = fairmesh(*arguments, cwd=uplink_file.parent)
    assert (done.returncode, done.stdout) == (2, "")
    assert complaint in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_signal_stops_any_command_with_its_number(tmp_path, number):
    os.mkfifo(pipe := tmp_path / "instance.json")
    # Opening the pipe waits until the command is reading it.
    with started("inspect", pipe, preexec_fn=hear_hangups) as command, pipe.open("w"):
        command.send_signal(number)
        assert command.wait(60) == 128 + number
        assert command.stderr.read() == f"Stopped by {number.name}.\n"


def test_generate_and_inspect(tmp_path):
    path = tmp_path / "grid.json"
    succeeds("generate", "grid", "--shape", "6x8", "--torus", "--seed", 4, "--out", path)
    assert Instance.load(path).to_dict() == generate.grid((6, 8), torus=True, seed=4).to_dict()
    assert json.loads(succeeds("inspect", path, "--json"))["radii"][0]["largest_ball"] == 5
    assert "48, in 96 pairs" in succeeds("inspect", path)
