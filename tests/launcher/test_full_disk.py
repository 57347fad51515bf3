"""A service that starts on a small file system of its own, which is full."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from fairmesh import Instance
from support import command
from support.command import wait_until
from support.limiters import LoggedLimiters
from support.remote import require, with_mounts
from support.web import capacity, listening

# The fair values are 6 and 24, so an even share for a would load the link to 1.3.
LINK = Instance(
    {"uplink": {"capacity": 30, "agents": {"a": 1, "b": 1}}},
    {"small": {"agents": {"a": 1}}, "big": {"demand": 4, "agents": {"b": 1}}},
)
FAIR = pytest.approx({"a": 6, "b": 24}, rel=0.01)


class Disk:
    def __init__(self, folder, seen_at):
        self._folder, self._filler = folder, seen_at / "filler"
        self.limiters = LoggedLimiters(folder)
        LINK.save(folder / "link.json")

    def fill(self, inodes=False):
        # A kill leaves SQLite's spent journal, whose room would be enough for a small write.
        self._filler.with_name("state").joinpath("service.db-journal").unlink(missing_ok=True)
        self._filler.mkdir()
        with pytest.raises(OSError, match="No space"):
            (self._filler / "bytes").write_bytes(bytes(2**21))
        if inodes:
            with pytest.raises(OSError, match="No space"):
                list(map(Path.touch, (self._filler / str(n) for n in range(100))))

    def make_room(self):
        subprocess.run(["rm", "-r", self._filler], check=True)

    @contextmanager
    def serving(self, *flags):
        """It is killed at the end."""
        folder, fixed = self._folder, ("--rounds", 60, "--on-value", self.limiters.on_value)
        state = ("--state", folder / "disk/state")
        with listening(
            "serve", folder / "link.json", *state, *fixed, *flags, healthy=False
        ) as site:
            yield site


@pytest.fixture
def disk(tmp_path, monkeypatch):
    require("nsenter")
    (point := tmp_path / "disk").mkdir()
    prefix = with_mounts(f"mount -t tmpfs -o size=1m,nr_inodes=50 none {point}; echo")
    with subprocess.Popen(
        [*prefix, "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        inside = ["nsenter", "--mount", "--target", str(holder.pid), *command.COMMAND]
        monkeypatch.setattr(command, "COMMAND", inside)
        yield Disk(tmp_path, Path(f"/proc/{holder.pid}/root{point}"))


@pytest.mark.parametrize("used", [False, True], ids=["new folder", "used folder"])
def test_it_serves_refuses_patches_and_takes_them_once_there_is_room(disk, used):
    if used:
        with disk.serving() as site:
            site.settled()
    disk.fill()
    with disk.serving() as site:
        assert site.settled()["status"] == "degraded" and disk.limiters.rates == FAIR
        assert (site.patch(capacity(5)).status_code, site.get("/healthz").status_code) == (507, 503)
        disk.make_room()
        if used:
            wait_until(lambda: site.get("/healthz").status_code == 200)
        assert site.patch(capacity(10), wait=60).json()["revision"] == 1
        assert site.settled()["status"] == "ok"
    with disk.serving() as site:
        assert site.settled()["revision"] == 1
    assert disk.limiters.rates == pytest.approx({"a": 2, "b": 8}, rel=0.01)
    assert disk.limiters.highest_total <= 30 + 1e-6


@pytest.mark.parametrize("inodes", [False, True], ids=["no bytes", "no inodes"])
def test_restart_after_a_first_start_that_was_never_written_overloads_nothing(disk, inodes):
    disk.fill(inodes)
    with disk.serving() as site:
        site.get("/result", params={"wait": 1 if inodes else 60})
        assert disk.limiters.rates == ({"a": 15, "b": 15} if inodes else FAIR)
    disk.make_room()
    with disk.serving() as site:
        assert site.settled()["status"] == "ok" and disk.limiters.rates == FAIR
    assert disk.limiters.highest_total <= 30 + 1e-6


def test_folder_that_could_not_be_made_is_made_once_there_is_room(disk):
    disk.fill(inodes=True)
    with disk.serving() as site:
        assert site.patch(capacity(5)).status_code == 507
        disk.make_room()
        wait_until(lambda: disk.limiters.rates == FAIR)
        assert site.patch(capacity(5)).status_code == 200


@pytest.mark.parametrize(("flag", "revision"), [("--fresh", 0), ("--workers=1", 1)])
def test_restart_knows_of_a_start_that_dealt_anew_and_was_never_written(disk, flag, revision):
    with disk.serving() as site:
        site.patch({"parties": {"small": {"demand": 16}}}, wait=60)
    disk.fill()
    with disk.serving(flag) as site:
        site.settled()
    disk.make_room()
    count = len(disk.limiters.calls)
    with disk.serving() as site:
        assert site.settled()["revision"] == revision
    assert dict(disk.limiters.calls[count:][:2]) == {"a": 0, "b": 0}
    assert disk.limiters.highest_total <= 30 + 1e-6
