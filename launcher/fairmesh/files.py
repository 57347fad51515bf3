"""Writing users' files, atomically wherever a file can be replaced."""

import errno
import os
import re
import shutil
import stat
import sys
import warnings
from contextlib import suppress
from pathlib import Path

from fairmesh.errors import InputError, errors_in, printable

PathLike = str | os.PathLike[str]

SYMLINKS_MAX = 40  # As many as Linux follows.
# A file that is a mount point, as in a container, or whose folder is closed to us.
_IRREPLACEABLE = {errno.EBUSY, errno.EROFS, errno.EACCES, errno.EPERM}


def require_writable(path: PathLike, *inputs: PathLike) -> None:
    """Fail now, and not after a long run whose result would then be lost."""
    target = Path(path)
    with errors_in(path):
        if target.is_dir():
            raise InputError("is a folder. Name a file to write.")
        link = _descriptor_link(target)
        if link and not (link.exists() and link.lstat().st_mode & stat.S_IWUSR):
            raise InputError("is not open for writing. Redirect it with >, or name a file.")
        if _is_device(target):
            return
        others = [Path(other) for other in inputs if not (link and _descriptor_link(Path(other)))]
        if any(_is_same(target, other) for other in others):
            raise InputError(
                "is also named as another file, which would be lost. Write to another file."
            )
        replaceable = os.access(target.resolve().parent, os.W_OK | os.X_OK)
        if not (link or replaceable or os.access(target, os.W_OK)):
            raise InputError("its folder is missing or read-only. Create it, or write elsewhere.")


def make_private_folder(path: PathLike) -> Path:
    with errors_in(path):
        try:
            make_durable_folder(Path(path))
        except OSError as error:
            raise InputError(f"cannot be made: {error.strerror}. Name another folder.") from None
        if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
            raise InputError("is not yours to write in. Name another folder.")
    return Path(path)


def make_durable_folder(path: Path) -> None:
    """A power cut must not take a new folder away, with all that was synced inside it."""
    new = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(0o700, parents=True, exist_ok=True)
    for folder in new:
        sync_folder(folder.parent)


def sync_folder(path: Path) -> None:
    """Make its names durable, if the file system can."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def warn_if_exposed(path: str, secret: str) -> None:
    if Path(path).stat().st_mode & 0o007:
        text = f"others can read the {secret} in {printable(path)}. chmod 600 it."
        warnings.warn(text, stacklevel=1)


def write_text(path: PathLike, text: str, private: bool = False) -> None:
    write_bytes(path, text.encode(), private)


def write_bytes(path: PathLike, data: bytes, private: bool = False) -> None:
    """Atomic where the file can be replaced: even after a crash it is all old or all new."""
    target = Path(path)
    with errors_in(path):
        try:
            if link := _descriptor_link(target):
                _append(link, data)
            elif _is_device(target):
                target.write_bytes(data)
            else:
                _replace_or_overwrite(target.resolve(), data, private)
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}. Write elsewhere.") from None


def open_stream(path: PathLike) -> int:
    """A descriptor to append to, which does not block. A file of that name is emptied."""
    target, flags = Path(path), os.O_WRONLY | os.O_CREAT | os.O_APPEND
    with errors_in(path):
        try:
            descriptor = os.open(
                target, flags | (0 if _descriptor_link(target) else os.O_TRUNC), 0o666
            )
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}. Write elsewhere.") from None
    os.set_blocking(descriptor, False)
    return descriptor


def _is_same(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return one.resolve() == other.resolve()


def _is_device(path: Path) -> bool:
    """Such as /dev/null or a named pipe, which must be written to and never replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _descriptor_link(path: Path) -> Path | None:
    """The /proc/PID/fd/N to which a path such as /dev/stdout leads."""
    for _ in range(SYMLINKS_MAX):
        path = path.parent.resolve() / path.name
        if re.fullmatch(r"/proc/\d+(/task/\d+)?/fd/\d+", str(path)):
            return path
        if not os.path.islink(path):  # noqa: PTH114 (Path's can raise)
            return None
        path = path.parent / path.readlink()
    raise InputError("is a loop of symbolic links. Name another file.")


def _append(link: Path, data: bytes) -> None:
    """Write to our own descriptor without reopening it, to stay in order with what we print."""
    ours = link.is_relative_to(Path("/proc/self").resolve())
    if sys.stdout:
        sys.stdout.flush()
    with os.fdopen(int(link.name), "wb", closefd=False) if ours else link.open("ab") as stream:
        stream.write(data)


def _replace_or_overwrite(target: Path, data: bytes, private: bool) -> None:
    try:
        _replace(target, data, private)
    except OSError as error:
        if error.errno not in _IRREPLACEABLE or not target.is_file():
            raise
        if private:
            target.chmod(0o600)
        _write_durably(target, data)


def _write_durably(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _replace(target: Path, data: bytes, private: bool) -> None:
    temporary = target.with_name(f".fairmesh-{os.urandom(8).hex()}.tmp")
    temporary.touch(0o600 if private else 0o666, exist_ok=False)
    try:
        _write_durably(temporary, data)
        if target.is_file() and not private:
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
    sync_folder(target.parent)
