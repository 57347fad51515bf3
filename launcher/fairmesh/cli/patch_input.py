"""Reading patches from standard input, one on each line."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Protocol

from fairmesh.errors import FairmeshError, InputError

LINE_BYTES_MAX = 2**26


class Patchable(Protocol):
    def update(self, patch: Any, /) -> object: ...

    def retire(self, *agents: str) -> object: ...


def read_patches(
    service: Patchable, erase_echo: Callable[[bytes], None] = lambda line: None
) -> None:
    from fairmesh.reading.syntax import parse_json

    for number, line in enumerate(_input_lines(), 1):
        if os.isatty(0):
            erase_echo(line)
        try:
            if len(line) > LINE_BYTES_MAX:
                raise InputError(f"it is longer than {LINE_BYTES_MAX >> 20} MiB. Split the patch.")
            if text := line.decode("utf-8-sig").strip():
                _apply(service, parse_json(text))
        except (InputError, UnicodeDecodeError) as error:
            cause = error if isinstance(error, InputError) else "it is not UTF-8. Convert it."
            with suppress(OSError):  # Later patches count even if no one reads this.
                print(f"Refused the patch on line {number}: {cause}", file=sys.stderr, flush=True)
        except FairmeshError:
            return  # The main thread reports it.


def _apply(service: Patchable, document: Any) -> None:
    from fairmesh.serving.changes import names_to_retire

    if (names := names_to_retire(document)) is None:
        service.update(document)
    else:
        service.retire(*names)


def _input_lines() -> Iterator[bytes]:
    """A line that is too long is cut short, one byte past the limit."""
    # Not sys.stdin, whose lock would block the exit. No standard input counts as an empty one.
    with suppress(OSError), open(0, "rb", closefd=False) as stream:
        while line := stream.readline(LINE_BYTES_MAX + 1):
            yield line
            while len(line) > LINE_BYTES_MAX and not line.endswith(b"\n"):
                line = stream.readline(LINE_BYTES_MAX + 1)
