"""Sorted sets and ragged tables over numpy, which is all the sparse algebra that agents need."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from msgspec import Struct

# Not NDArray, which newer numpy makes an alias that the wire decoder would see expanded.
Ints = np.ndarray[tuple[Any, ...], np.dtype[np.int64]]
Floats = np.ndarray[tuple[Any, ...], np.dtype[np.float64]]
Mask = np.ndarray[tuple[Any, ...], np.dtype[np.bool_]]
Array = TypeVar("Array", Ints, Floats)

FEW = 16  # Plain Python goes through this many numbers in less time than numpy needs to start.

NO_INTS: Ints = np.empty(0, np.int64)


def distinct(values: Ints) -> Ints:
    """The values in ascending order, once each. Sorting beats np.unique's hashing severalfold."""
    ordered = np.sort(values)
    first = np.ones(len(ordered), np.bool_)
    first[1:] = ordered[1:] != ordered[:-1]
    return ordered[first]


def tally(values: Ints) -> tuple[Ints, Ints]:
    """The distinct values, of which none is negative, and how often each occurs."""
    if len(values) <= FEW or values.max() > len(values):
        present = distinct(values)
        return present, np.bincount(present.searchsorted(values))
    counts = np.bincount(values)  # Far quicker than sorting.
    return np.flatnonzero(counts), counts[counts > 0]


def union(sets: Iterable[Ints]) -> Ints:
    return distinct(np.concatenate([NO_INTS, *sets]))


def among(values: Ints, ascending: Ints) -> Mask:
    """Which of `values` occur in `ascending`."""
    if not len(ascending):
        return np.zeros(len(values), np.bool_)
    found: Mask = ascending.take(ascending.searchsorted(values), mode="clip") == values
    return found


def positions_in(ascending: Ints, values: Ints) -> Ints:
    """Where each of `values` is. All must occur, and none is negative."""
    if len(values) <= FEW or ascending[-1] > FEW * len(values):
        return ascending.searchsorted(values)
    table = np.empty(ascending[-1] + 1, np.int64)  # Far quicker than searching.
    table[ascending] = np.arange(len(ascending))
    return table[values]


def look_up(keys: Ints, known: Ints, values: Array, default: float) -> Array:
    """The value of each key among the ascending `known` ones, or else the default."""
    found, result = among(keys, known), np.full(len(keys), default, values.dtype)
    result[found] = values[known.searchsorted(keys[found])]
    return result


def is_ascending(values: Ints) -> bool:
    return bool((values[1:] > values[:-1]).all())


def pair_keys(major: Ints, minor: Ints) -> Ints:
    """One integer for each pair of ids, which sorts as the pairs do."""
    return (major << 32) | minor


def group_sums(groups: Ints, values: Floats | Ints, count: int) -> Floats:
    """The sum in each group, added strictly in order so that every block gets the same bits."""
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


def group_minima(groups: Ints, values: Floats | Ints, count: int) -> Floats:
    """The least value in each group, or infinity in an empty one."""
    least = np.full(count, np.inf)
    np.minimum.at(least, groups, values.astype(np.float64, copy=False))
    return least


def group_maxima(groups: Ints, values: Floats | Ints, count: int) -> Floats:
    """The greatest value in each group, or minus infinity in an empty one."""
    greatest = np.empty(count)
    greatest.fill(-np.inf)  # For a lone agent, np.full takes as long as all the rest.
    np.maximum.at(greatest, groups, values.astype(np.float64, copy=False))
    return greatest


def positions_by_label(labels: Ints) -> dict[int, Ints]:
    """Where each label occurs, in ascending order."""
    order = labels.argsort(kind="stable")
    present = distinct(labels)
    ends = labels[order].searchsorted(present, side="right")
    return dict(zip(present.tolist(), np.split(order, ends)[:-1], strict=True))


class Ragged(Struct, frozen=True, eq=False, dict=True, array_like=True):
    """A list of integer lists, stored flat: row r is items[starts[r]:starts[r + 1]]."""

    starts: Ints
    items: Ints

    @classmethod
    def from_sizes(cls, sizes: Ints, items: Ints) -> "Ragged":
        starts = np.zeros(len(sizes) + 1, np.int64)
        sizes.cumsum(out=starts[1:])
        return cls(starts, items)

    @classmethod
    def from_pairs(cls, rows: Ints, items: Ints, row_count: int) -> "Ragged":
        """Each row's items in ascending order, once each."""
        keys = distinct(pair_keys(rows, items))
        return cls.from_sizes(np.bincount(keys >> 32, minlength=row_count), keys & 0xFFFFFFFF)

    @classmethod
    def singletons(cls, items: Ints) -> "Ragged":
        return cls(np.arange(len(items) + 1), items)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, row: int) -> Ints:
        return self.items[self.starts[row] : self.starts[row + 1]]

    @cached_property
    def sizes(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def row_of(self) -> Ints:
        """The row of each item."""
        return np.arange(len(self)).repeat(self.sizes)

    def slots(self, rows: Ints) -> Ints:
        """The positions in `items` of the given rows, one row after another."""
        sizes = self.sizes[rows]
        shifts = (self.starts[rows + 1] - sizes.cumsum()).repeat(sizes)
        slots: Ints = shifts + np.arange(len(shifts))
        return slots

    def sums(self, amounts: Ints) -> Ints:
        """Each row's exact sum, given an amount for each item. No row may be empty."""
        return np.add.reduceat(amounts, self.starts[:-1], axis=-1)

    def sums_before(self, amounts: Ints) -> Ints:
        """For each item, the sum of the amounts that come before it in its row."""
        before: Ints = amounts.cumsum() - amounts
        before -= before[self.starts[:-1]].repeat(self.sizes)
        return before

    def first_come(self, claims: Ints, budgets: Ints) -> Ints:
        """What each item gets, if each row's budget meets its claims in order while it lasts."""
        left = budgets.repeat(self.sizes) - self.sums_before(claims)
        met: Ints = np.minimum(np.maximum(left, 0, out=left), claims, out=left)
        return met

    def take(self, rows: Ints) -> "Ragged":
        return Ragged.from_sizes(self.sizes[rows], self.items[self.slots(rows)])

    def compose(self, step: "Ragged") -> "Ragged":
        """For each row, the union of the rows of `step` that its items name."""
        reached = step.items[step.slots(self.items)]
        return Ragged.from_pairs(self.row_of.repeat(step.sizes[self.items]), reached, len(self))
