"""What `fairmesh install` runs on a host, with a zip of wheels on standard input.

It uses only the standard library, and syntax that a Python too old for fairmesh can still read.
"""

import fcntl
import io
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path


def choose_venv(named: str, usual: str) -> Path:
    """The venv of the Python that the host file names, if that is in one or is yet to be made."""
    python = Path(named)
    in_venv = (python.parent.parent / "pyvenv.cfg").exists()
    chosen = python.parent.name == "bin" and (in_venv or not python.exists())
    return python.parent.parent if chosen else Path(usual)


def run(remedy: str, *command: object) -> None:
    if subprocess.call([str(word) for word in command], stdin=subprocess.DEVNULL):
        sys.exit(remedy)


def install(venv: Path, wheels: Path) -> None:
    if not (venv / "bin/pip").exists():
        remedy = "cannot make a venv. On Debian and Ubuntu, install python3-venv"
        run(remedy, sys.executable, "-m", "venv", venv)
    pip = (venv / "bin/python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check")
    wheel, others = next(wheels.glob("*.whl")), wheels / "wheels"
    offline = ("--no-index", "--find-links", others) if others.exists() else ()
    run("pip cannot install fairmesh", *pip, "--force-reinstall", "--no-deps", wheel)
    run("pip cannot get what fairmesh needs. Bring it with --wheels", *pip, *offline, wheel)
    run("fairmesh does not load", venv / "bin/python", "-Pc", "import fairmesh_runtime.__main__")


def main() -> None:
    if sys.version_info[:2] < (3, 11):  # noqa: UP036
        sys.exit("its Python is older than 3.11. Name a newer python in the host file")
    venv = choose_venv(*sys.argv[1:]).absolute()
    try:
        venv.mkdir(parents=True, exist_ok=True)
        with (venv / ".lock").open("w") as lock, tempfile.TemporaryDirectory() as wheels:
            zipfile.ZipFile(io.BytesIO(sys.stdin.buffer.read())).extractall(wheels)
            fcntl.flock(lock, fcntl.LOCK_EX)  # Hosts often share one home.
            install(venv, Path(wheels))
    except OSError as error:
        sys.exit(f"cannot write to {venv}: {error.strerror}. Name another python in the host file")
    print(f"installed in {venv}")


if __name__ == "__main__":
    main()
