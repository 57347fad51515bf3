"""Splitting a line into words as `shlex` does, but in time linear in the length of a word."""

import re

from fairmesh.errors import InputError

_PIECE = re.compile(r"""( +)|([^ '"\\#]+)|\\(.)|'([^']*+)'|"((?:[^"\\]++|\\.)*+)\"""")


def split_words(line: str) -> list[str]:
    """Spaces part the words, quotation marks and backslashes join them, and # starts a comment."""
    words: list[list[str]] = [[]]
    position = 0
    while position < len(line) and line[position] != "#":
        if not (piece := _PIECE.match(line, position)):
            raise InputError("a quotation mark is left open. Close it.")
        gap, plain, escaped, in_single, in_double = piece.groups("")
        if gap:
            words.append([])
        else:
            words[-1].append(
                plain or escaped or in_single or re.sub(r'\\(["\\])', r"\1", in_double)
            )
        position = piece.end()
    return ["".join(pieces) for pieces in words if pieces]
