"""Who is to blame: a peer that broke a rule, or this side."""

from enum import StrEnum


class Offence(StrEnum):
    MALFORMED = "malformed"
    CORRUPT = "corrupt"
    OVERSIZED = "oversized"
    NON_FINITE = "non-finite"
    REPEATED = "repeated"
    SKIPPED = "skipped"
    AHEAD = "ahead"
    BEYOND_HORIZON = "beyond-horizon"
    OVERDRAWN = "overdrawn"
    WRONG_VERSION = "wrong-version"
    WRONG_RUN = "wrong-run"
    WRONG_SECRET = "wrong-secret"
    WRONG_SITE = "wrong-site"


class Violation(Exception):
    """The other end of a link broke the protocol. Whoever owns the link knows whom to name."""

    def __init__(self, offence: Offence, detail: str) -> None:
        super().__init__(f"{offence}: {detail}")
        self.offence = offence


class Parted(Exception):
    """A peer has taken another course within the rules, and has no more rounds with us."""


class LocalError(Exception):
    """This side cannot go on, and no peer is at fault."""


class AgentError(LocalError):
    """A user's algorithm failed. The text says in which agent and round."""


def require(condition: object, offence: Offence, detail: str) -> None:
    if not condition:
        raise Violation(offence, detail)


def first_error(error: BaseException) -> BaseException:
    """Each nursery wraps even a single error in a group."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
