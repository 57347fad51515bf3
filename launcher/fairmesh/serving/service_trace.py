"""What a service adds to a trace besides values: its rows, and what it claims."""

from collections.abc import Callable, Iterable

from fairmesh.problem.instance import Instance
from fairmesh.running.tracing import Trace
from fairmesh.serving.document import SECTIONS, RowKey
from fairmesh.serving.patches import Revision
from fairmesh.serving.results import Standing


class ServiceTrace:
    def __init__(self, trace: Trace, instance: Instance, first: Revision) -> None:
        """A reader starts from the instance, which a resumed service may be past."""
        origin = Revision.first(instance)
        self._trace, self._claimed = trace, first.number
        self._standing: tuple[object, ...] = ()
        keys = {(s, name) for s in SECTIONS for each in (origin, first) for name in each.names(s)}
        changed = sorted(key for key in keys if origin.as_in_file(key) != first.as_in_file(key))
        if changed or first.number:
            self.note_rows(first, changed)

    def note_rows(self, revision: Revision, keys: Iterable[RowKey]) -> None:
        rows: dict[str, dict[str, object]] = {section: {} for section in SECTIONS}
        for section, name in keys:
            rows[section][name] = revision.as_in_file((section, name))
        self._trace.write("rows", {"revision": revision.number, **rows})

    def note_standing(
        self, standing: Standing, in_force: bool, find_lost: Callable[[], list[str]]
    ) -> None:
        """Finding the lost agents costs their number, so it is only done for a new line."""
        if in_force:
            self._claimed = standing.revision.number
        facts = (self._claimed, standing.settled, standing.stuck, standing.losses, standing.trouble)
        if facts != self._standing:
            self._standing, lost = facts, find_lost()
            status = "degraded" if lost or standing.stuck or standing.trouble else "ok"
            claim = {"revision": self._claimed, "settled": standing.settled, "status": status}
            self._trace.write("status", {**claim, "lost": lost, "stuck": standing.stuck})
