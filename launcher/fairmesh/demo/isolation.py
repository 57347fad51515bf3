"""Running the experiment in namespaces of its own, so that the kernel cleans up however it ends."""

import os
import shutil
import subprocess
import sys

import msgspec

from fairmesh.demo.measurements import Measurements
from fairmesh.demo.scenario import PHASES
from fairmesh.errors import InputError, RunError, printable

PACKAGES = {
    "ip": "iproute2",
    "tc": "iproute2",
    "iperf3": "iperf3",
    "mount": "mount",
    "setpriv": "util-linux",
    "unshare": "util-linux",
}
# Each dies with its parent, and the first process of a PID namespace takes the rest with it.
ISOLATE = ("setpriv", "--pdeathsig", "KILL", "unshare", "--net", "--mount", "--pid", "--kill-child")
SPARE_SECONDS = 300


def run_isolated(phase_seconds: float) -> Measurements:
    if os.geteuid():
        raise InputError("the demo makes network namespaces, which needs root. Run it with sudo.")
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    missing = {package for tool, package in PACKAGES.items() if not shutil.which(tool, path=path)}
    if missing:
        raise InputError(f"the demo needs more programs. Install {', '.join(sorted(missing))}.")
    experiment = (sys.executable, "-P", "-m", "fairmesh.demo.experiment", str(phase_seconds))
    try:
        done = subprocess.run(
            [*ISOLATE, "--mount-proc", *experiment],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            env={**os.environ, "PATH": path},
            timeout=phase_seconds * len(PHASES) + SPARE_SECONDS,
            start_new_session=True,  # Ctrl-C is ours to handle.
        )
    except subprocess.TimeoutExpired:
        raise RunError("the demo took minutes too long. Try it on a less busy machine.") from None
    if done.returncode:
        cause = printable(done.stdout.decode(errors="replace").strip())
        raise RunError(cause or "the demo could not run. In a container, it needs --privileged.")
    return msgspec.json.decode(done.stdout, type=Measurements)
