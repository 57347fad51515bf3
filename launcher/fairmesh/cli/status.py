"""How a command ends. The exit statuses are part of the interface."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    DEGRADED = 3


class Stopped(BaseException):
    """A signal asked us to stop. Click would turn a KeyboardInterrupt into exit status 1."""

    def __init__(self, number: int) -> None:
        self.number = number
