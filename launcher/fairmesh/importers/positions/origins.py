"""Sites whose positions are each measured from an origin of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fairmesh.errors import assume, errors_in, quote, quote_some
from fairmesh.importers.positions.points import Points
from fairmesh.problem.instance import Instance

GAP = 1.25  # From one site's left edge to the next, in widths, where they are drawn in a row.


def separate_sites(points: Points) -> dict[str, Points]:
    """Each site's points if their bounding boxes overlap. Nothing if they share one frame."""
    names = list(dict.fromkeys(points.sites))
    if len(names) < 2:
        return {}
    sites = {} if points.geographic else {name: points.in_site(name) for name in names}
    low = np.array([site.at.min(axis=0) for site in sites.values()])
    high = np.array([site.at.max(axis=0) for site in sites.values()])
    for n in range(1, len(sites)):
        if ((low[:n] <= high[n]) & (low[n] <= high[:n])).all(axis=1).any():
            assume(
                f"The sites {quote_some(names)} overlap, so each is taken to have an origin of "
                "its own, and is kept apart from the others. If they share one, use one list."
            )
            return sites
    assume(f"The sites {quote_some(names)} are taken to share one frame of coordinates.")
    return {}


def join_sites(sites: dict[str, Points], build: Callable[[Points, str], Instance]) -> Instance:
    """One instance, in which each site has a network of its own."""
    joined: dict[str, Any] = {"resources": {}, "parties": {}, "positions": {}}
    left = 0.0
    for name, points in sites.items():
        assume(f"In site {quote(name)}:")
        with errors_in(f"site {quote(name)}"):
            document = build(points, name).to_dict()
        xs = [x for x, _ in document["positions"].values()]
        shift, left = left - min(xs), left + (GAP * (max(xs) - min(xs)) or 1)
        for at in document["positions"].values():
            at[0] += shift
        for section, entries in joined.items():
            entries.update(document[section])
    return Instance(**joined)
