"""Putting the vertices of a hypergraph in a line, so that a cut of the line crosses few rows."""

from collections.abc import Iterator

import numpy as np

from fairmesh_protocol.arrays import FEW, Ints, Mask, Ragged

# A row is wide if it has more members than both of these. A search through it loses its way.
WIDE_MEMBERS, WIDE_FRACTION = 64, 0.005
SMOOTHING_PASSES = 8


def orders(rows: Ragged, left: Mask, right: Mask) -> Iterator[Ints]:
    """Orders that are worth a try. Vertices that are pinned left or right are at that end."""
    count, pinned = len(left), left.any() or right.any()
    wide = rows.sizes > max(WIDE_MEMBERS, WIDE_FRACTION * count)
    mostly_wide = 2 * rows.sizes[wide].sum() > len(rows.items)
    if mostly_wide and not pinned:
        yield _smoothed(rows, count)
        return
    if wide.any() and not mostly_wide:
        rows = rows.take(np.flatnonzero(~wide))
    adjacent, everyone = _incidence(rows, count), np.arange(count)
    if pinned:
        lean_right = np.zeros(count)
        for side, sign in ((left, 1), (right, -1)):
            if side.any():
                lean_right[_breadth_first(adjacent, everyone[side], everyone)] += sign * everyone
        lean_right[left], lean_right[right] = -np.inf, np.inf
        yield lean_right.argsort(kind="stable")
        return
    # Search each component from a likely corner, and then back from where that search ended.
    corner = adjacent.sizes[:count].argmin(0, keepdims=True)
    out = _breadth_first(adjacent, corner, everyone)[::-1].copy()
    back = _breadth_first(adjacent, out[:1], out)
    yield from (out, back)
    places = np.empty(count, np.int64)
    places[out] = everyone
    places[back] += everyone
    yield places.argsort(kind="stable")  # Between two curved fronts lies a straighter one.


def _smoothed(rows: Ragged, count: int) -> Ints:
    """Move each vertex to the mean of its rows' centres, again and again.

    This is the power method for the spectral order. Wide rows make it converge in a few passes.
    """
    degrees = np.bincount(rows.items, minlength=count)
    places = np.linspace(-1, 1, count)
    for _ in range(SMOOTHING_PASSES):
        centres = np.add.reduceat(places[rows.items], rows.starts[:-1]) / rows.sizes
        centres -= np.average(centres, weights=rows.sizes)
        places = np.bincount(rows.items, centres.repeat(rows.sizes), count) / degrees.clip(1)
    return places.argsort(kind="stable")


def _incidence(rows: Ragged, count: int) -> Ragged:
    """What each vertex is next to. Rows count as further vertices, but a pair is just an edge."""
    pairs = rows.items[(rows.sizes == 2).repeat(rows.sizes)].reshape(-1, 2)
    rows = rows.take(np.flatnonzero(rows.sizes != 2))
    tails = np.concatenate([pairs.ravel(), rows.items])
    heads = np.concatenate([pairs[:, ::-1].ravel(), rows.row_of + count])
    next_to = Ragged.from_pairs(tails, heads, count)
    starts = np.concatenate([next_to.starts[:-1], rows.starts + len(next_to.items)])
    return Ragged(starts, np.concatenate([next_to.items, rows.items]))


def _breadth_first(adjacent: Ragged, sources: Ints, vertices: Ints) -> Ints:
    """The vertices as a search meets them. When it runs out, it goes on from the first unmet."""
    queue, marks = np.empty(len(adjacent), np.int64), np.zeros(len(adjacent), np.int64)
    done, end = 0, len(sources)
    queue[:end], marks[sources] = sources, 1
    starts, items, queued, marked = (
        a.data for a in (adjacent.starts, adjacent.items, queue, marks)
    )
    restarts = iter(vertices.data)
    while end < len(queue):
        if end - done > FEW:
            found = adjacent.items[adjacent.slots(queue[done:end])]
            found = found[marks[found] == 0]
            marks[found] = numbers = np.arange(1, len(found) + 1)
            found = found[marks[found] == numbers]  # Once each.
            queue[end : end + len(found)] = found
            done, end = end, end + len(found)
        elif done < end:  # A long, thin network has too many levels to call numpy for each.
            for vertex in items[starts[queued[done]] : starts[queued[done] + 1]]:
                if not marked[vertex]:
                    queued[end], marked[vertex], end = vertex, 1, end + 1
            done += 1
        else:
            unmet = next(vertex for vertex in restarts if not marked[vertex])
            queued[end], marked[unmet], end = unmet, 1, end + 1
    return queue[queue < len(vertices)]
