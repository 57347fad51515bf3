"""What the tests of other machines have in common."""

import json
import os
import shutil

import pytest

import fairmesh
from support.cases import ROOT

VALLEY = ROOT / "examples/valley.json"


def require(*programs, root=False):
    """CI installs these and runs as root, so there a skip would hide a hole."""
    missing = [name for name in programs if not shutil.which(name)]
    missing += ["root"] if root and os.geteuid() else []
    if missing:
        (pytest.fail if os.environ.get("FAIRMESH_TEST_ALL") else pytest.skip)(f"needs {missing}")


def local_answer(path=VALLEY, *arguments, **options):
    x = fairmesh.solve(fairmesh.Instance.load(path), *arguments, exact=False, **options).x
    return pytest.approx(x, rel=1e-9)


def result_of(done, status=0):
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)
