"""Damage that can be made any size, and a measure of the work that reading it takes."""

import gc
import re
import time
from typing import NamedTuple

COUNTER = "§"  # Each copy of a piece has its own number here.
RATIO_MAX = 30  # For ten times the size. Linear work gives 10, and quadratic work 100.
STEADY_SECONDS = 0.02

PIECES = [
    *" \t\n\"'\\#*,;:.=-+_/()[]{}<>|&0a",
    *("\xa0", "\u0301\u0316", '\\"', "1,", "1 ", "a.", "a(", "a[", "a_", "aA", "e1", '"\n",'),
    *("a§ ", "a§,", '"a§":1,', '"a§":{"b§":1},', '{"a§":1},', '{"a":', "[1,2],", "<a>", "* a \n"),
]
BLEMISHES = ["", "", "!", "é", '"', "\n!", " x y"]


class Damage(NamedTuple):
    """Text in which every second part is repeated."""

    parts: tuple[str, ...]

    def at(self, size):
        return "".join(_repeated(p, size) if n % 2 else p for n, p in enumerate(self.parts))


def _repeated(piece, size):
    count = size // len(piece.replace(COUNTER, "1000"))
    return "".join(piece.replace(COUNTER, str(number)) for number in range(count))


def marked(text):
    """The damage in which what stands «so» is repeated."""
    return Damage(tuple(re.split("[«»]", text)))


def random_damage(sample, random):
    """One or two runs, each of an odd piece or of the sample's own words or lines."""
    pattern = random.choice([r"\w+|\W", r"\w+|\W", r".*\n|.+"])
    tokens = re.findall(pattern, sample)
    places = sorted(random.choices(range(len(tokens) + 1), k=random.choice([1, 1, 2])))
    parts = []
    for start, place in zip([0, *places], places, strict=False):
        own = "".join(tokens[place : place + random.choice([1, 1, 2, 3, 5, 8, 13])]) or " "
        numbered = re.sub(r"\w+", lambda word: word[0] + COUNTER * random.randrange(2), own)
        piece = random.choice([own, numbered, random.choice(PIECES), random.choice(PIECES)])
        parts += ["".join(tokens[start:place]), piece]
    rest = "".join(tokens[places[-1] :])
    ending = random.choice(["", rest, rest, rest + "!"])
    return Damage((*parts, random.choice(BLEMISHES) + ending))


def work(job, least_seconds=0.0):
    """This thread's own time on a processor, for one call.

    Unlike a count of calls, it includes work inside the regex engine and other compiled code.
    Unlike the clock, it stands still while other processes run.
    """
    gc.disable()
    try:
        start, calls = time.thread_time(), 0
        while not calls or time.thread_time() - start <= least_seconds:
            job()
            calls += 1
        return (time.thread_time() - start) / calls
    finally:
        gc.enable()


def growth(small, large):
    """How many times the work of one job the other takes. Noise only adds, so a high one is tried
    again, for longer."""
    ratio = work(large) / work(small)
    for _ in range(3):
        if ratio > RATIO_MAX:
            ratio = work(large, STEADY_SECONDS) / work(small, STEADY_SECONDS)
    return ratio
