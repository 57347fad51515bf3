"""Checks on the values in a parsed file, with errors that name the place and the remedy."""

import gc
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

from fairmesh.errors import InputError, quote, suggest


def describe(value: object) -> str:
    """Name a value without repr, which a deeply nested one would overflow."""
    match value:
        case None:
            return "null"
        case bool():
            return str(value).lower()
        case str():
            return f"the text {quote(value)}"
        case Real():
            return f"{as_float(value):g}"
        case Mapping():
            return "an object"
        case list() | tuple():
            return "a list"
    return f"a {type(value).__name__}"


def as_float(value: object) -> float:
    """The value as a float, or NaN if it is not a number."""
    if type(value) is float:
        return value
    if isinstance(value, bool) or not isinstance(value, Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.inf


def require_object(value: object, place: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{place} is {describe(value)}. Make it an object, in {{braces}}.")
    for key in value:
        if not isinstance(key, str) or not key:
            raise InputError(f"{place} has {describe(key)} as a name. Use text that is not empty.")
    return value


def tidy_keys(value: object, place: str) -> Mapping[str, Any]:
    """An object whose keys are keywords of a format, with those stripped and in lower case."""
    tidy = {}
    for key, item in require_object(value, place).items():
        if (word := key.strip().lower()) in tidy:
            raise InputError(f"{place} has the key {quote(word)} twice. Remove one.")
        tidy[word] = item
    return tidy


def require_keys(
    value: Mapping[str, Any], place: str, required: Collection[str], optional: Collection[str]
) -> None:
    known = [*required, *optional]
    for key in value:
        if key not in known:
            remedy = suggest(key, known, f"Use {', '.join(known)}.")
            raise InputError(f"{place} has the unknown key {quote(key)}. {remedy}")
    for key in required:
        if key not in value:
            raise InputError(f"{place} has no {quote(key)}. Add it.")


def require_version(document: Mapping[str, Any], kind: str, newest: int) -> None:
    if "version" not in document:
        raise InputError(f'the {kind} states no version. Add "version": {newest}.')
    version = document["version"]
    if isinstance(version, str):
        raise InputError(f"the version is {describe(version)}. Write it with no quotation marks.")
    if as_float(version) not in range(1, newest + 1):
        raise InputError(
            f"the version is {describe(version)}, and this fairmesh reads "
            f"{'up to ' * (newest > 1)}version {newest}. Correct it, or upgrade fairmesh."
        )


def require_shallow(root: Any, children: Callable[[Any], Iterable[Any]], depth_max: int) -> None:
    """For a reader that searches below each level, and so takes the size times the depth."""
    level = [root]
    for _ in range(depth_max):
        level = [child for parent in level for child in children(parent)]
    if level:
        raise InputError("it is nested absurdly deep. Check that it is the right file.")


def require_positive(name: str, value: float) -> None:
    if not 0 < as_float(value) < math.inf:
        raise InputError(f"{name} is {describe(value)}. Make it a number above 0.")


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would scan a large document's objects many times."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
