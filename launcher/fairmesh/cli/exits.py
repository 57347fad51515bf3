"""How a command ends. The exit statuses are part of the interface."""

import sys
from enum import IntEnum
from typing import NoReturn


class ExitStatus(IntEnum):
    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    DEGRADED = 3


class Stopped(BaseException):
    """A signal asked us to stop. Click would turn a KeyboardInterrupt into exit status 1."""

    def __init__(self, number: int) -> None:
        self.number = number


def finish(passed: bool = True, status: str = "ok") -> NoReturn:
    """Exit as a check's verdict and a result's status require."""
    if not passed:
        sys.exit(ExitStatus.FAILED)
    sys.exit(ExitStatus.OK if status == "ok" else ExitStatus.DEGRADED)
