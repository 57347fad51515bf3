"""Text with half of a surrogate pair in it. A name may be such, but no msgpack string may."""

from collections.abc import Callable
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict, replace


def escape(message: object) -> object:
    """Each string becomes its UTF-8 bytes, as the code points 0 to 255."""
    return _rewritten(message, lambda text: text.encode("utf-8", "surrogatepass").decode("latin-1"))


def unescape(message: object) -> Any:
    return _rewritten(message, lambda text: text.encode("latin-1").decode("utf-8", "surrogatepass"))


def _rewritten(value: Any, change: Callable[[str], str]) -> Any:
    if type(value) is str:
        return change(value)
    if isinstance(value, Struct):
        return replace(value, **_rewritten(asdict(value), change))
    if isinstance(value, dict):
        return {_rewritten(key, change): _rewritten(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        make = getattr(value, "_make", type(value))  # A named tuple has the former.
        return make(_rewritten(item, change) for item in value)
    return value
