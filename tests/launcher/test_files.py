"""--out on what is not a plain file in a plain folder."""

import json
import os
import socket
import subprocess

import pytest

from fairmesh import InputError
from fairmesh.files import require_writable, write_text
from support.command import COMMAND
from support.remote import fairmesh_under, with_mounts


@pytest.mark.parametrize(("mode", "kept"), [("a", ["earlier"]), ("w", [])], ids=[">>", ">"])
def test_standard_output_keeps_what_comes_before_and_after(uplink_file, tmp_path, mode, kept):
    (log := tmp_path / "log").write_text("earlier\n")
    with log.open(mode) as stream:
        command = [*COMMAND, "solve", uplink_file, "--out", "/dev/stdout", "--json"]
        subprocess.run(command, stdout=stream, check=True, timeout=60)
    before, brace, rest = log.read_text().partition("{")
    saved, end = json.JSONDecoder().raw_decode(brace + rest)
    assert before.split() == kept and saved == json.loads(rest[end:])


@pytest.mark.parametrize(
    "folder", ["/dev/fd", "/proc/self/fd", "/proc/thread-self/fd", "/proc/{pid}/fd"]
)
def test_descriptor_is_appended_to_by_any_of_its_names(tmp_path, folder):
    (log := tmp_path / "log").write_text("one ")
    with log.open("a") as stream:
        path = f"{folder.format(pid=os.getpid())}/{stream.fileno()}"
        (tmp_path / "link").symlink_to(path)
        for name, text in ((path, "two "), (tmp_path / "link", "three")):
            require_writable(name)
            write_text(name, text)
    assert log.read_text() == "one two three"


def test_descriptor_of_another_process_is_appended_to(tmp_path):
    (log := tmp_path / "log").write_text("one ")
    with (
        log.open("a") as stream,
        subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=stream) as other,
    ):
        write_text(f"/proc/{other.pid}/fd/1", "two")
    assert log.read_text() == "one two"


def test_descriptor_may_be_a_socket_as_under_systemd():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        write_text(f"/dev/fd/{ours.fileno()}", "text")
        assert theirs.recv(9) == b"text"


def test_hopeless_paths_are_refused_before_the_work(uplink_file, tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    with uplink_file.open() as reading, uplink_file.open("a") as appending:
        for path, complaint in {
            f"/dev/fd/{reading.fileno()}": "not open for writing",
            "/dev/fd/99999": "not open for writing",
            f"/dev/fd/{appending.fileno()}": "would be lost",
            tmp_path / "loop": "loop of symbolic links",
        }.items():
            with pytest.raises(InputError, match=complaint):
                require_writable(path, uplink_file)


@pytest.mark.parametrize("access", ["rw", "ro"])
def test_file_that_is_mounted_is_written_whatever_its_folder(uplink_file, tmp_path, access):
    (outside := tmp_path / "outside").write_text("stale " * 1000)
    (tmp_path / "box").mkdir()
    (tmp_path / "box/out").touch()
    prefix = with_mounts(f"mount --bind -o {access} box box; mount --bind outside box/out")
    done = fairmesh_under(prefix, "solve", uplink_file, "--out", "box/out", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(outside.read_text()) == json.loads(done.stdout)
    assert [path.name for path in (tmp_path / "box").iterdir()] == ["out"]
