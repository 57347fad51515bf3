"""A pipe that outlives `serve` or a device, as under the socket unit, loses no patch at a stop."""

import json
import os
import signal

import pytest

from fairmesh import Instance, serve
from support.command import started
from support.serving_devices import split

PATCHES = 300


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("kind", ["serve", "agent"])
def test_each_patch_is_applied_or_left_whole(uplink_file, tmp_path, kind, number):
    if kind == "serve":
        command = ["serve", uplink_file, "--mode", "tasks", "--state", tmp_path / "state"]
    else:
        (file,) = split(tmp_path / "devices", uplink_file, ["agents=a,b"])
        command = ["agent", file, "--serve"]
    lines = [
        json.dumps({"resources": {"uplink": {"capacity": 11 + count}}}).encode() + b"\n"
        for count in range(PATCHES)
    ]
    lines[5:5] = [b"refuse me\n"]
    lines.append(b'{"resources": ')
    source, sink = os.pipe()
    with os.fdopen(source, "rb") as pipe:
        with os.fdopen(sink, "wb", buffering=0) as writer:
            writer.write(b"".join(lines))
            with started(*command, "--json", stdin=pipe) as process:
                assert any("line 6" in line for line in process.stderr)
                process.send_signal(number)
                output, _ = process.communicate(timeout=60)
        left = pipe.read()
    if kind == "serve":
        with serve(Instance.load(uplink_file), mode="tasks", state=tmp_path / "state") as service:
            capacity = service.instance.to_dict()["resources"]["uplink"]["capacity"]
        applied = int(capacity) - 10
    else:
        applied = json.loads(output.splitlines()[-1])["patches"]
    assert left == b"".join(lines[applied + 1 :])
