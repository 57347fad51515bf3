"""Progress reports from long work to its caller."""

from collections.abc import Callable

# Called with what is going on and the fraction of it that is done, where that is known.
Progress = Callable[[str, float | None], None]


def silent(stage: str, fraction_done: float | None) -> None:
    pass


def show_round(progress: Progress, number: int, total: int, work_done: float) -> None:
    if work_done < 1:
        progress(f"Round {number} of {total}: computing", work_done)
    else:
        progress(f"Round {number} of {total}", number / total)
