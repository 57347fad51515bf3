"""The events of a trace, and reading them from a file one line at a time. See docs/traces.md."""

import gzip
import io
import json
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from fairmesh.errors import InputError, printable
from fairmesh.files import PathLike
from fairmesh.reading.documents import require_version

FORMAT_VERSION = 1
LINE_CHARACTERS_MAX = 2**29  # One line may hold every row of an instance.

Amount = Annotated[float, Meta(ge=0)]


class Resource(Struct, frozen=True):
    agents: dict[str, Amount]
    capacity: Amount = 1.0


class Party(Struct, frozen=True):
    agents: dict[str, Amount]
    demand: Amount = 1.0
    limit: Amount | None = None


class _Event(Struct, frozen=True, kw_only=True, tag_field="event", tag=str.lower):
    time: float
    device: str | None = None  # Each device has its own agents, rows and revisions.


class Value(_Event, frozen=True):
    """This value is in force from now on."""

    agent: str
    value: Amount


class Rows(_Event, frozen=True):
    """From now on agents may act on these rows. None removes one."""

    revision: int
    resources: dict[str, Resource | None] = {}
    parties: dict[str, Party | None] = {}


class Status(_Event, frozen=True):
    """A claim that the values of all agents but the lost and the stuck fit this revision."""

    revision: int
    settled: bool = False
    status: Literal["ok", "degraded"] = "ok"
    lost: list[str] = []
    stuck: list[str] = []


Event = Value | Rows | Status


class _Outline(Struct):
    """Enough of a line to tell what it is."""

    version: object = None
    event: str | None = None


_OUTLINE, _EVENT = msgspec.json.Decoder(_Outline), msgspec.json.Decoder(Event)
_KNOWN = {"value", "rows", "status"}
_FIRST_LINE = f'{{"version": {FORMAT_VERSION}}}'


def read_trace(path: PathLike) -> Iterator[tuple[int, Event]]:
    """The events that we know, each with the number of its line."""
    started, latest = False, -float("inf")
    for number, line in enumerate(_read_lines(path), 1):
        if not (text := line.strip().strip("\0\x1a\ufeff")):
            continue
        if started and not line.endswith("\n") and _is_cut_off(text):
            warning = f"{printable(str(path))}: left out line {number}, which is cut off."
            warnings.warn(warning, stacklevel=1)
            return
        try:
            event, started = _parse(text, first=not started), True
            if event and event.time < latest:
                raise InputError(
                    f"the time goes back from {latest:g} to {event.time:g}. Put the lines in order."
                )
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        if event:
            latest = event.time
            yield number, event
    if not started:
        raise InputError("the file is empty. Check that whatever wrote it has started.")


def _parse(text: str, first: bool) -> Event | None:
    try:
        outline = _OUTLINE.decode(text)
        if first and outline.version is None:
            raise InputError(f"a trace starts with the line {_FIRST_LINE}. Add it.")
        if first:
            require_version({"version": outline.version}, "trace", FORMAT_VERSION)
        elif outline.event is None:
            raise InputError('it has no "event". Add one, or keep each trace in its own file.')
        # A known event that is misspelt is refused here, since to skip it could hide an overload.
        meant = unicodedata.normalize("NFKC", (outline.event or "")[:20]).strip(" .").lower()
        event: Event | None = _EVENT.decode(text) if meant in _KNOWN else None
    except msgspec.ValidationError as error:
        raise InputError(f"{printable(str(error)[:200])}. Correct it.") from None
    except (msgspec.DecodeError, RecursionError):
        raise InputError("it is not JSON. Write one whole JSON object on each line.") from None
    return event


def _is_cut_off(text: str) -> bool:
    """Whether it is the start of an object, as when its writer was killed."""
    try:
        _OUTLINE.decode(text)
    except (msgspec.DecodeError, RecursionError) as error:
        return text.startswith("{") and ("truncated" in str(error) or not text.endswith("}"))
    return False


def _read_lines(path: PathLike) -> Iterator[str]:
    try:
        with Path(path).open("rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            encoding = json.detect_encoding(source.peek(4)[:4])
            with io.TextIOWrapper(source, encoding, errors="replace") as text:
                for line in iter(partial(text.readline, LINE_CHARACTERS_MAX), ""):
                    if len(line) == LINE_CHARACTERS_MAX:
                        raise InputError("a line is too long. Check that this is the right file.")
                    yield line
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("the compressed file is damaged or cut off. Copy it again.") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise InputError("this is not text. Save the file as UTF-8.") from None
