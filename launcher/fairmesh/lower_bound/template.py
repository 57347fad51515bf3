"""The template graph Q of section 4.2: regular, bipartite and without short cycles.

It is part of Lazebnik and Ustimenko's graph D(k, q), whose two sides are vectors over a finite
field. Allowing only `degree` values in the first coordinate lowers the degree and keeps the girth.
"""

import math

import numpy as np

from fairmesh_protocol.arrays import Ints

# Irreducible polynomials. These fields are worth having: at horizon 2, Q grows as q^4.
_BINARY_FIELDS = {4: 0b111, 8: 0b1011, 16: 0b10011, 32: 0b100101}
# Coordinate j + 1 of a line is the point's plus the product of these coordinates: (line, point).
_PRODUCTS = ((0, 0), (1, 0), (0, 1), (0, 2))
WALKS_AT_ONCE = 4_000_000


def coordinates(horizon: int) -> int:
    """How many coordinates give a girth of at least 4·horizon + 2."""
    return max(4 * horizon - 3, 2)


def field_order(degree: int) -> int:
    order = degree
    while order not in _BINARY_FIELDS and any(
        order % n == 0 for n in range(2, math.isqrt(order) + 1)
    ):
        order += 1
    return order


def build_template(degree: int, horizon: int) -> Ints:
    """Each vertex's neighbours, in ascending order. The first half of the vertices is one side."""
    order, length = field_order(degree), coordinates(horizon)
    add, multiply = _field(order)
    shape = (degree,) + (order,) * (length - 1)
    side = math.prod(shape)
    point = [axis[:, None] for axis in np.unravel_index(np.arange(side), shape)]
    line = [np.arange(degree)[None, :]]
    for of_line, of_point in _PRODUCTS[: length - 1]:
        line.append(add[point[len(line)], multiply[line[of_line], point[of_point]]])
    lines = np.ravel_multi_index(tuple(np.broadcast_arrays(*line)), shape)
    points = lines.ravel().argsort(kind="stable").reshape(side, degree) // degree
    return np.concatenate([side + lines, points])


def girth_exceeds(neighbours: Ints, length: int) -> bool:
    """Whether a regular bipartite graph has no cycle of `length` edges or fewer.

    Such a cycle would let two walks that never turn back leave one vertex of the first side and
    meet after at most half as many steps.
    """
    side, degree = len(neighbours) // 2, neighbours.shape[1]
    batch = max(WALKS_AT_ONCE // degree ** (length // 2), 1)
    for start in range(0, side, batch):
        here = np.arange(start, min(start + batch, side))[:, None]
        before = np.full_like(here, -1)
        for _ in range(length // 2):
            onward = neighbours[here] != before[..., None]
            before = np.broadcast_to(here[..., None], onward.shape)[onward].reshape(len(here), -1)
            here = neighbours[here][onward].reshape(len(here), -1)
            if not np.diff(np.sort(here)).all():
                return False
    return True


def _field(order: int) -> tuple[Ints, Ints]:
    """The tables of addition and multiplication."""
    a, b = np.indices((order, order))
    if order not in _BINARY_FIELDS:
        return (a + b) % order, a * b % order
    product, doubled = np.zeros_like(a), a
    for bit in range(order.bit_length() - 1):
        product ^= doubled * (b >> bit & 1)
        doubled = 2 * doubled ^ _BINARY_FIELDS[order] * (2 * doubled >= order)
    return a ^ b, product
