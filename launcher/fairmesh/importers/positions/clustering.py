"""Grouping places into clusters, at whose middles relays and areas can be put."""

import numpy as np
from scipy.spatial import KDTree

from fairmesh.importers.positions import sphere
from fairmesh_protocol.arrays import Floats, Ints, group_sums, positions_by_label

CLUSTERING_STEPS = 10


def cluster(places: Floats, count: int) -> Ints:
    """Lloyd's algorithm, from even cuts across the widest side, so that no chance is involved."""
    labels = np.empty(len(places), np.int64)
    pending = [(np.arange(len(places)), 0, count)]
    while pending:
        some, first, parts = pending.pop()
        labels[some] = first
        if parts > 1:
            order = some[places[some, np.ptp(places[some], axis=0).argmax()].argsort(kind="stable")]
            half = parts // 2
            cut = len(some) * half // parts
            pending += [(order[:cut], first, half), (order[cut:], first + half, parts - half)]
    for _ in range(CLUSTERING_STEPS):
        nearest = np.asarray(KDTree(_means(labels, places)).query(places)[1], np.int64)
        kept = np.isin(labels, np.setdiff1d(labels, nearest))  # Or a cluster would be left empty.
        if len(np.unique(moved := np.where(kept, labels, nearest))) == count:
            labels = moved
    return labels


def centres(labels: Ints, at: Floats, geographic: bool) -> Floats:
    if not geographic:
        return _means(labels, at)
    clusters = positions_by_label(labels).values()
    return np.array([sphere.middle(at[some], lambda flat: flat.mean(axis=0)) for some in clusters])


def _means(labels: Ints, at: Floats) -> Floats:
    sizes = np.bincount(labels)
    return np.column_stack([group_sums(labels, axis, len(sizes)) / sizes for axis in at.T])
