"""Writing users' files, atomically."""

import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from fairmesh.errors import InputError, blaming

PathLike = str | os.PathLike[str]


def require_writable(path: PathLike, *inputs: PathLike) -> None:
    """Fail now, and not after a long run whose result would then be lost."""
    target = Path(path)
    with blaming(path):
        if target.is_dir():
            raise InputError("is a folder. Name a file to write.")
        if not _is_device(target) and any(_is_same(target, Path(read)) for read in inputs):
            raise InputError(
                "is also named as another file, which would be lost. Write to another file."
            )
        if not _is_device(target) and not os.access(target.resolve().parent, os.W_OK | os.X_OK):
            raise InputError("its folder is missing or read-only. Create it, or write elsewhere.")


def make_private_folder(path: PathLike) -> Path:
    with blaming(path):
        try:
            Path(path).mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot be made: {error.strerror}. Name another folder.") from None
        if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
            raise InputError("is not yours to write in. Name another folder.")
    return Path(path)


def write_text(path: PathLike, text: str, private: bool = False) -> None:
    """Readers see the old file or the whole new one, whenever this is interrupted."""
    with blaming(path):
        try:
            if _is_device(Path(path)):
                Path(path).write_text(text, encoding="utf-8")
            else:
                _replace(Path(path).resolve(), text.encode(), private)
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}. Write elsewhere.") from None


def _is_same(one: Path, other: Path) -> bool:
    return (
        one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()
    )


def _is_device(path: Path) -> bool:
    """Such as /dev/stdout or a named pipe, which must be written to and never replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _replace(target: Path, data: bytes, private: bool) -> None:
    draft = target.with_name(f".fairmesh-{secrets.token_hex(8)}.tmp")
    try:
        draft.touch(0o600 if private else 0o666, exist_ok=False)
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file() and not private:
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # Not every file system can make a new name durable.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
