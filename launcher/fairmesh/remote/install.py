"""Installing the running copy of fairmesh on hosts, whether or not a package index has it."""

import base64
import hashlib
import io
import shlex
from collections.abc import Sequence
from contextlib import suppress
from importlib import metadata, resources
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import trio

from fairmesh.errors import InputError, RunError, errors_in
from fairmesh.files import PathLike
from fairmesh.progress import Progress
from fairmesh.remote.hosts import Host
from fairmesh.remote.ssh import (
    LOGINS_AT_ONCE,
    VENV,
    explain_exit,
    on_each_host,
    open_ssh,
    remote_path,
)
from fairmesh_protocol.errors import first_error
from fairmesh_protocol.limits import RELEASE

PACKAGES = ("fairmesh", "fairmesh_protocol", "fairmesh_runtime")
INSTALL_SECONDS_MAX = 1800
_WHEEL_FILE = "Wheel-Version: 1.0\nGenerator: fairmesh\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


async def install(hosts: Sequence[Host], wheels: PathLike | None, progress: Progress) -> None:
    script = (resources.files("fairmesh.remote") / "venv_script.py").read_bytes()
    archive, finished = _zip_wheels(wheels), 0

    async def install_on(index: int) -> str | None:
        nonlocal finished
        failure = await _install_on(hosts[index], script, archive)
        finished += 1
        progress("Installing", finished / len(hosts))
        return failure

    progress("Installing", 0)
    try:
        await on_each_host(hosts, install_on, trio.Semaphore(LOGINS_AT_ONCE))
    except* RunError as errors:
        raise RunError(f"{first_error(errors)}.") from None


async def _install_on(host: Host, script: bytes, archive: bytes) -> str | None:
    """The host's Python reads the script from standard input, and the script reads the archive."""
    loader = shlex.quote(f"import sys; exec(sys.stdin.buffer.read({len(script)}))")
    command = (
        f"named={remote_path(host.python or '')}; "
        'python=$(command -v "$named") && test -x "$python" || python=python3; '
        f'exec "$python" -I -c {loader} "$named" {remote_path(VENV)} >&2'
    )
    async with open_ssh(host, command) as child:
        assert child.process.stdin is not None
        with trio.move_on_after(INSTALL_SECONDS_MAX):
            with suppress(trio.BrokenResourceError):  # Its exit status will say why.
                await child.process.stdin.send_all(script)
                await child.process.stdin.send_all(archive)
            await child.process.stdin.aclose()
            status = await child.wait()
            return explain_exit(host, child, status) if status else None
    return f"it had not finished after {INSTALL_SECONDS_MAX // 60} minutes. Try --wheels"


def _zip_wheels(wheels: PathLike | None) -> bytes:
    """Our wheel, and any that the user has brought for hosts that reach no package index."""
    with ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(f"fairmesh-{RELEASE}-py3-none-any.whl", build_wheel())
        if wheels is not None:
            with errors_in(wheels):
                if not (found := [path for path in Path(wheels).glob("*.whl") if path.is_file()]):
                    raise InputError("holds no wheel. Fill it with `pip download`.")
            for path in found:
                archive.write(path, f"wheels/{path.name}")
    return buffer.getvalue()


def build_wheel() -> bytes:
    """From the files that are running now, so that no source tree or build tool is needed."""
    files, info = {}, f"fairmesh-{RELEASE}.dist-info"
    for package in PACKAGES:
        root = Path(str(resources.files(package)))
        for path in sorted(root.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                files[f"{package}/{path.relative_to(root)}"] = path.read_bytes()
    for name in ("METADATA", "entry_points.txt"):
        files[f"{info}/{name}"] = (metadata.distribution("fairmesh").read_text(name) or "").encode()
    files[f"{info}/WHEEL"] = _WHEEL_FILE.encode()
    record = [f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in files.items()]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    with ZipFile(wheel := io.BytesIO(), "w", ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return wheel.getvalue()


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
