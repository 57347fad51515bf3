"""How long work tells its caller where it stands."""

from collections.abc import Callable

# Called with what is going on and the fraction of it that is done, where that is known.
Progress = Callable[[str, float | None], None]


def silent(stage: str, fraction_done: float | None) -> None:
    pass
