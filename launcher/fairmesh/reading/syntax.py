"""JSON and TOML, with errors that say where."""

import codecs
import json
import re
import tomllib
from collections import Counter
from typing import Any

import msgspec

from fairmesh.errors import InputError, printable, quote
from fairmesh.files import PathLike
from fairmesh.reading.documents import collector_paused
from fairmesh.reading.text import line_of, read_text

KEYS_SHOWN = 8
KEY_PARTS_MAX = 16  # tomllib takes time and memory quadratic in the parts of a dotted key.

# A string that is never closed matches too, or the search would start over at each \" in it.
_STRING = r""""(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'"""
# Text pasted from a web page may be indented with Unicode spaces. Those in strings must stay.
_STRING_OR_ODD_SPACE = re.compile(rf"{_STRING}|([\xa0\u2000-\u200b\u202f\ufeff])")
_LONG_STRING = r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}' + r"|'''(?:[^']++|'(?!''))*+'{0,5}"
_KEY_PART = rf"\.[ \t]*+(?>[\w-]++|{_STRING})[ \t]*+"
_TEXT_OR_LONG_KEY = re.compile(
    rf"{_LONG_STRING}|{_STRING}|#.*|((?:{_KEY_PART}){{{KEY_PARTS_MAX}}})"
)

_JSON_ESCAPES = "fairmesh.json"


def _escape(error: UnicodeError) -> tuple[str, int]:
    """An error handler for `str.encode`, which writes JSON's \\u escapes."""
    assert isinstance(error, UnicodeEncodeError)
    return json.dumps(error.object[error.start : error.end])[1:-1], error.end


codecs.register_error(_JSON_ESCAPES, _escape)


def _with_plain_spaces(text: str) -> str:
    return _STRING_OR_ODD_SPACE.sub(lambda found: " " if found[1] else found[0], text)


def parse_toml(text: str) -> dict[str, Any]:
    text = _with_plain_spaces(text)
    for found in _TEXT_OR_LONG_KEY.finditer(text):
        if found[1]:
            raise InputError(
                f"line {line_of(text, found.start())} has a key of over {KEY_PARTS_MAX} parts. "
                "Put a name that holds dots in quotation marks."
            )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not TOML: {printable(str(error))}. Correct it.") from None


def is_json(text: str, path: PathLike) -> bool:
    return bool(re.match(r"\s*[{\[]", text)) or str(path).lower().endswith("json")


def read_json(path: PathLike) -> Any:
    return parse_json(read_text(path))


def parse_json(text: str) -> Any:
    repeats: list[tuple[dict[str, Any], str]] = []

    def to_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        made = dict(pairs)
        if len(made) < len(pairs):
            repeats.append((made, Counter(key for key, _ in pairs).most_common(1)[0][0]))
        return made

    try:
        with collector_paused():
            document = json.loads(text, object_pairs_hook=to_object)
    except json.JSONDecodeError as error:
        if not text.isascii() and (plain := _with_plain_spaces(text)) != text:
            return parse_json(plain)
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
            f"the key {quote(key)} is repeated {_path_to(holder, document)}. "
            "Remove one, or give them different names."
        )
    return document


def fields_of(value: object) -> dict[str, Any]:
    """For other tools' JSON: an object with its keys in lower case, or nothing if it is none."""
    items = value.items() if isinstance(value, dict) else ()
    return {key.strip().lower(): item for key, item in items}


def to_json(document: object) -> str:
    """In ASCII, so that no terminal's encoding can spoil it."""
    try:
        text = msgspec.json.encode(document).decode()
    except UnicodeEncodeError:  # A name holds half of a surrogate pair.
        return json.dumps(msgspec.to_builtins(document))
    return text if text.isascii() else text.encode("ascii", _JSON_ESCAPES).decode()


def _explain(error: json.JSONDecodeError) -> str:
    place = f"line {error.lineno}, column {error.colno}"
    if error.pos >= len(error.doc.rstrip()) or error.msg.startswith("Unterminated"):
        return f"the file is cut off at {place}. Copy or write it again."
    if error.doc[error.pos] in "“”‘’„":
        return f"{place} has a curly quotation mark. Replace all of those with plain ones."
    return f"{place} is not valid JSON ({error.msg.removesuffix(' at')}). Correct it there."


def _path_to(holder: object, document: object) -> str:
    pending: list[tuple[object, tuple[str, ...]]] = [(document, ())]
    while True:
        value, keys = pending.pop()
        if value is holder:
            return "in " + " > ".join(map(quote, keys)) if keys else "at the top level"
        if isinstance(value, dict | list):
            children = value.items() if isinstance(value, dict) else enumerate(value)
            pending.extend((child, (*keys, str(key))[:KEYS_SHOWN]) for key, child in children)
