"""Reading patches from standard input, one on each line."""

import os
import sys
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any, Protocol

from fairmesh.cli.input_lines import REST_SECONDS, InputLines, LineCutOff
from fairmesh.errors import FairmeshError, InputError

LINE_BYTES_MAX = 2**26
STOP_SECONDS = 30  # For the last line to come and be applied. systemd allows 90 in all.


class Patchable(Protocol):
    def update(self, patch: Any, /) -> object: ...

    def retire(self, *agents: str) -> object: ...


class PatchReader:
    """Give `run` a daemon thread, and call `stop` while the service still takes patches."""

    def __init__(
        self, service: Patchable, erase_echo: Callable[[bytes], None] = lambda line: None
    ) -> None:
        self._service, self._erase_echo = service, erase_echo
        self._lines = InputLines(0, LINE_BYTES_MAX)
        self._ended = threading.Event()

    def run(self) -> None:
        number = 0
        try:
            if sys.__stdin__ is None:  # It was closed, so descriptor 0 may be some other file.
                return
            with suppress(OSError), closing(self._lines.read()) as lines:
                for number, line in enumerate(lines, 1):
                    self._take(number, line)
        except LineCutOff:
            _say(
                f"Refused the patch on line {number + 1}: its end had not come {REST_SECONDS} "
                "seconds after the signal to stop. Send it again."
            )
        finally:
            self._ended.set()

    def stop(self) -> None:
        """Returns once each line is either dealt with or still wholly in the input."""
        self._lines.stop()
        self._ended.wait(STOP_SECONDS)

    def _take(self, number: int, line: bytes) -> None:
        from fairmesh.reading.syntax import parse_json

        if os.isatty(0):
            self._erase_echo(line)
        try:
            if len(line) > LINE_BYTES_MAX:
                raise InputError(f"it is longer than {LINE_BYTES_MAX >> 20} MiB. Split the patch.")
            if text := line.decode("utf-8-sig").strip():
                _apply(self._service, parse_json(text))
        except (InputError, UnicodeDecodeError) as error:
            cause = error if isinstance(error, InputError) else "it is not UTF-8. Convert it."
            _say(f"Refused the patch on line {number}: {cause}")
        except FairmeshError:  # The service has ended, which the main thread reports.
            self._lines.decline()


def _apply(service: Patchable, document: Any) -> None:
    from fairmesh.serving.changes import names_to_retire

    if (names := names_to_retire(document)) is None:
        service.update(document)
    else:
        service.retire(*names)


def _say(text: str) -> None:
    with suppress(OSError):  # Later patches count even if no one reads this.
        print(text, file=sys.stderr, flush=True)
