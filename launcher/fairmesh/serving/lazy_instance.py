"""Building a revision's Instance on demand, from the nearest earlier one that was built."""

import threading
from collections.abc import Iterable
from typing import NamedTuple

from immutables import Map

from fairmesh.problem.instance import Instance, with_rows
from fairmesh.reading.documents import collector_paused
from fairmesh.serving.document import SECTIONS, Document, RowKey

LINKS_MAX = 32
SPLICED_ROWS_MIN = 100  # So many are always worth splicing, even if they are all that there are.


class _Link(NamedTuple):
    earlier: "LazyInstance"
    stale: Map[RowKey, None]  # The rows that may have changed since.
    length: int  # Of the chain that starts here, at most.


class LazyInstance:
    """Until it is built, it links to an earlier one, which may itself be built in the meantime.

    It holds no document, so a chain keeps no revision alive, and only one instance.
    """

    def __init__(self, state: Instance | _Link | None) -> None:
        self._state = state  # Only ever replaced by the instance, so reading it takes no lock.
        self._building = threading.Lock()

    def after(self, touched: Iterable[RowKey], document: Document) -> "LazyInstance":
        """The next revision's. `document` is that revision's too."""
        state = self._state
        length = state.length + 1 if isinstance(state, _Link) else 1
        link = _Link(self, Map(dict.fromkeys(touched)), length)
        if length > LINKS_MAX:
            link = _shortened(link, stop_at_building=True)
        # Past half of the rows a rebuild is quicker. This also bounds `stale` as names come and go.
        worthwhile = max(SPLICED_ROWS_MIN, sum(map(len, document.sections.values())) // 2)
        return LazyInstance(link if len(link.stale) <= worthwhile else None)

    def get(self, document: Document) -> Instance:
        with self._building:
            if not isinstance(self._state, Instance):
                self._state = _build(self._state, document)
            return self._state


def _shortened(link: _Link, stop_at_building: bool) -> _Link:
    """One link in place of the chain, which ends at the first instance that is built."""
    earlier, steps = link.earlier, [link.stale]
    while isinstance(state := earlier._state, _Link):
        if stop_at_building and earlier._building.locked():
            break  # Or else a steady stream of patches would never profit from a slow build.
        earlier = state.earlier
        steps.append(state.stale)
    stale = steps.pop()  # The oldest may be large, so it is added to and never copied.
    for step in steps:
        stale = stale.update(step)
    return _Link(earlier, stale, 1)


def _build(link: _Link | None, document: Document) -> Instance:
    link = link and _shortened(link, stop_at_building=False)
    if link is None or not isinstance(base := link.earlier._state, Instance):
        with collector_paused():
            return Instance.from_dict(document.to_dict())
    resources, parties = (
        {key[1]: document.spec(key) for key in link.stale if key[0] == section}
        for section in SECTIONS
    )
    return with_rows(
        base, resources, parties, document.positions, document.network_map, document.is_agent
    )
