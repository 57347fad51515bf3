"""What the tests of other machines have in common."""

import json
import os
import shutil
import subprocess

import pytest

import fairmesh
from support.cases import ROOT
from support.command import COMMAND

VALLEY = ROOT / "examples/valley.json"


def require(*programs, root=False):
    """CI installs these and runs as root, so there a skip would hide a hole."""
    missing = [name for name in programs if not shutil.which(name)]
    missing += ["root"] if root and os.geteuid() else []
    if missing:
        (pytest.fail if os.environ.get("FAIRMESH_TEST_ALL") else pytest.skip)(f"needs {missing}")


def with_mounts(script):
    """A prefix for a command, which then sees what the script mounts. No other process does."""
    require("unshare", "mount", root=True)
    return ["unshare", "--mount", "sh", "-ec", f'{script}; exec "$@"', "sh"]


def with_names(folder, hosts):
    """A prefix for a command, which then has this for its /etc/hosts."""
    (folder / "names").write_text(f"127.0.0.1 localhost\n{hosts}\n")
    return with_mounts(f"mount --bind {folder}/names /etc/hosts")


def fairmesh_under(prefix, *arguments, **options):
    command = list(map(str, [*prefix, *COMMAND, *arguments]))
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


def local_answer(path=VALLEY, *arguments, **options):
    x = fairmesh.solve(fairmesh.Instance.load(path), *arguments, exact=False, **options).x
    return pytest.approx(x, rel=1e-9)


def result_of(done, status=0):
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)
