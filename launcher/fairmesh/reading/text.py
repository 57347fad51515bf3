"""From a file's bytes to text. Every file that fairmesh reads comes through here."""

import codecs
import gzip
import json
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import IO

from fairmesh.errors import InputError, printable, quote
from fairmesh.files import PathLike

FILE_BYTES_MAX = 512 * 2**20
_TOO_LARGE = (
    f"the file is larger than the limit of {FILE_BYTES_MAX // 2**20} MiB. Use a smaller one."
)
_NOT_TEXT = {
    b"PK\3\4": "a workbook or a zip archive. Save the sheet as CSV, or unpack the file",
    b"\xd0\xcf\x11\xe0": "an old Office file. Save the sheet as CSV",
}
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")
# Western text has accents here and there. Cyrillic, Greek or CJK misread as it has little else.
_NOT_WESTERN = re.compile(r"[^\0-\x7f\xa0]{4}|\ufffd|[a-z][¹³¥£ŒœŸ¿¼¾][a-z]")


def read_text(path: PathLike) -> str:
    """Lines end in \\n, however they did in the file."""
    data = _read_bytes(path)
    for mark, what in _NOT_TEXT.items():
        if data.startswith(mark):
            raise InputError(f"this is {what}.")
    text = _decode(data, path).lstrip("\ufeff").rstrip("\0\x1a")  # DOS ended files with those.
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError("the file is empty. Check that whatever wrote it has finished.")
    if "\0" in text:
        raise InputError(
            f"line {line_of(text, text.index(chr(0)))} has a NUL byte (0x00), which no text holds. "
            "Remove it, or check that this is the right file."
        )
    return text


def line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _read_bytes(path: PathLike) -> bytes:
    try:
        with Path(path).open("rb") as file:
            if os.fstat(file.fileno()).st_size > FILE_BYTES_MAX:
                raise InputError(_TOO_LARGE)
            source: IO[bytes] | gzip.GzipFile = file
            if file.peek(2).startswith(b"\x1f\x8b"):
                source = gzip.GzipFile(fileobj=file)
            data = source.read(FILE_BYTES_MAX + 1)  # A pipe has no size until it is read.
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("the compressed file is damaged or cut off. Copy it again.") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > FILE_BYTES_MAX:
        raise InputError(_TOO_LARGE)
    return data


def _decode(data: bytes, path: PathLike) -> str:
    encoding = json.detect_encoding(data)
    if encoding.endswith(("-le", "-be")) and data.count(0) < max(2, len(data) // 10):
        encoding = "utf-8"  # One stray NUL near the start does not make it UTF-16.
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    refusal = InputError(
        f"line {line} is not Unicode text, and its code page cannot be told. "
        "Save the file as UTF-8."
    )
    if declared := _DECLARED.match(data):
        try:
            if not codecs.lookup(declared[1].decode()).name.startswith("utf"):
                return data.decode(declared[1].decode())
        except (LookupError, ValueError):
            raise refusal from None
    text = data.decode("cp1252", "replace")
    partly_unicode = not data.decode(errors="ignore").isascii()
    if encoding != "utf-8" or partly_unicode or _NOT_WESTERN.search(text):
        raise refusal
    sample = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
    warnings.warn(
        f"{printable(str(path))} is not Unicode, so it was read as Windows-1252, which gives "
        f"{quote(sample[0] if sample else '')} on line {line}. If that is wrong, save it as UTF-8.",
        stacklevel=1,
    )
    return text
