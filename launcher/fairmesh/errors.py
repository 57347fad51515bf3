"""The errors, warnings and log messages that users see, and how their names are quoted there."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice

NAME_CHARACTERS_SHOWN = 80
NAMES_SHOWN = 5
NAMES_COMPARED = 10_000

log = logging.getLogger("fairmesh")
# A service warns here, since `warnings` would hide a repeat, and remember every text for ever.
service_log = log.getChild("service")


class FairmeshError(Exception):
    """Any error that fairmesh raises on purpose. Its text is meant for a person."""


class InputError(FairmeshError, ValueError):
    """A file or an argument cannot be used. Nothing was started."""


class NotStored(InputError):
    """A patch was refused for the disk's fault, and not for its own."""


class Outdated(InputError):
    """A patch was meant for a revision that is no longer the latest."""


class RunError(FairmeshError):
    """A run failed, or its result did not pass the check. Nothing of it is left running."""


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def quote(name: str) -> str:
    if len(name) > NAME_CHARACTERS_SHOWN:
        name = name[:NAME_CHARACTERS_SHOWN] + "..."
    return f'"{printable(name)}"'


def quote_some(names: Sequence[str]) -> str:
    shown = ", ".join(map(quote, names[:NAMES_SHOWN]))
    return shown + (f" and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else "")


def suggest(name: str, known: Iterable[str], otherwise: str = "Correct the name.") -> str:
    """The remedy for a name that is not among the known ones."""
    close = get_close_matches(name[:NAME_CHARACTERS_SHOWN], list(islice(known, NAMES_COMPARED)), 1)
    return f"Did you mean {quote(close[0])}?" if close else otherwise


def assume(text: str) -> None:
    """Log an assumption that fills a gap in a user's file."""
    log.info("%s", text)


def warn_left_out(what: str, names: Sequence[str]) -> None:
    if names:
        warnings.warn(f"left out {what}: {quote_some(names)}.", stacklevel=2)


def require_count(name: str, value: object, least: int, greatest: int) -> None:
    if type(value) is bool or not hasattr(value, "__index__"):
        raise InputError(f"{name} must be a whole number, not {_spelled(value, repr)}.")
    if not least <= value.__index__() <= greatest:
        raise InputError(f"{name} must be from {least:,} to {greatest:,}, not {_spelled(value)}.")


def _spelled(value: object, spell: Callable[[object], str] = str) -> str:
    try:
        return printable(spell(value))
    except ValueError:  # Python refuses, since it would take quadratic time.
        return "one with thousands of digits"


def require_linux() -> None:
    if sys.platform != "linux":
        raise RunError(
            f"fairmesh needs Linux, and this system is {sys.platform}. "
            "Use a Linux container, a virtual machine or WSL 2."
        )


@contextmanager
def errors_in(source: object) -> Iterator[None]:
    """Put a file, or a place in one, in front of any complaint about what it holds."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{printable(str(source))}: {error}") from None
