"""Reading and writing users' files: bounded, decoded in one place, and written atomically."""

import json
import os
import secrets
import shutil
import tomllib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from fairmesh.errors import InputError, blaming, printable, quote

FILE_BYTES_MAX = 512 * 2**20
_TOO_LARGE = (
    f"the file is larger than the limit of {FILE_BYTES_MAX // 2**20} MiB. Use a smaller one."
)

PathLike = str | os.PathLike[str]


def read_text(path: PathLike) -> str:
    try:
        with Path(path).open("rb") as file:
            if os.fstat(file.fileno()).st_size > FILE_BYTES_MAX:
                raise InputError(_TOO_LARGE)
            data = file.read(FILE_BYTES_MAX + 1)  # A pipe has no size until it is read.
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > FILE_BYTES_MAX:
        raise InputError(_TOO_LARGE)
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not Unicode text. Save the file as UTF-8.") from None
    if not text.strip():
        raise InputError("the file is empty. Check that whatever wrote it has finished.")
    return text


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not TOML: {printable(str(error))}. Correct it.") from None


def read_json(path: PathLike) -> Any:
    text = read_text(path)
    repeats: list[tuple[dict[str, Any], str]] = []

    def to_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        made = dict(pairs)
        if len(made) < len(pairs):
            repeats.append((made, Counter(key for key, _ in pairs).most_common(1)[0][0]))
        return made

    try:
        document = json.loads(text, object_pairs_hook=to_object)
    except json.JSONDecodeError as error:
        raise InputError(_explain(error)) from None
    except RecursionError:
        raise InputError(
            "the file is nested absurdly deep. Check that it is the right one."
        ) from None
    except ValueError:
        raise InputError("a number has thousands of digits. Shorten it.") from None
    if repeats:
        holder, key = repeats[-1]  # An earlier one may lie in a value that a repeat replaced.
        raise InputError(
            f"the key {quote(key)} is repeated {_place_of(holder, document)}. "
            "Remove one, or give them different names."
        )
    return document


def _explain(error: json.JSONDecodeError) -> str:
    place = f"line {error.lineno}, column {error.colno}"
    if error.pos >= len(error.doc.rstrip()) or error.msg.startswith("Unterminated"):
        return f"the file is cut off at {place}. Copy or write it again."
    return f"{place} is not valid JSON ({error.msg.removesuffix(' at')}). Correct it there."


def _place_of(holder: object, document: object) -> str:
    pending: list[tuple[object, tuple[str, ...]]] = [(document, ())]
    while True:
        value, keys = pending.pop()
        if value is holder:
            return "in " + " > ".join(map(quote, keys[:8])) if keys else "at the top level"
        if isinstance(value, dict | list):
            children = value.items() if isinstance(value, dict) else enumerate(value)
            pending.extend((child, (*keys, str(key))) for key, child in children)


def require_writable(path: PathLike, *inputs: PathLike) -> None:
    """Fail now, and not after a long run whose result would then be lost."""
    target = Path(path)
    with blaming(path):
        if target.is_dir():
            raise InputError("is a folder. Name a file to write.")
        if target.is_file() and any(
            Path(read).exists() and target.samefile(read) for read in inputs
        ):
            raise InputError("is also an input, which would be lost. Write to another file.")
        if not _is_device(target) and not os.access(target.resolve().parent, os.W_OK | os.X_OK):
            raise InputError("its folder is missing or read-only. Create it, or write elsewhere.")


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
