"""From what a service's supervisor hears, to the changes that its watcher is told of."""

from collections.abc import Callable, Collection, Iterable

from fairmesh.serving.changes import Changes, Edit, Status
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.patches import Revision
from fairmesh.serving.reports import Reports
from fairmesh.serving.results import Standing


class ChangeFeed:
    """It keeps nothing while no one watches."""

    def __init__(self, inputs: InputTracker, reports: Reports) -> None:
        self._inputs, self._reports = inputs, reports
        self._watcher: Callable[[Changes], None] | None = None
        self._agents: set[str] = set()
        self._edits: dict[int, list[Edit]] = {}
        self.fitted = inputs.revision.number  # The last revision that all values were seen to fit.

    def watch(self, watcher: Callable[[Changes], None]) -> None:
        self._watcher = watcher
        self.note_agents(self._inputs.registry.homes)

    def note_agents(self, agents: Iterable[str]) -> None:
        if self._watcher:
            self._agents.update(agents)

    def note_block(self, block: int) -> None:
        """It has gone down, or come back."""
        self.note_agents(self._inputs.agents.get(block, ()))

    def note_patch(self, before: Revision, after: Revision) -> None:
        if self._watcher:
            rows = ((key, before.as_in_file(key), after.as_in_file(key)) for key in after.touched)
            self._edits[after.number] = [Edit(*key, a, b) for key, a, b in rows if a != b]

    def flush(self, standing: Standing, in_force: bool, down: Collection[int]) -> None:
        inputs, values = self._inputs, self._reports.values
        if in_force:
            self.fitted = standing.revision.number
        if not self._watcher:
            return
        homes, lost = inputs.registry.homes, sum(len(inputs.agents.get(b, ())) for b in down)
        facts = (
            standing.settled,
            self._reports.messages,
            lost,
            len(standing.stuck),
            standing.trouble,
        )
        agents, edits, self._agents, self._edits = self._agents, self._edits, set(), {}
        x = {v: None if homes[v] in down else values.get(v, 0.0) for v in agents if v in homes}
        left = sorted(agents - x.keys() - inputs.departures.pending.keys())
        self._watcher(Changes(Status(self.fitted, *facts), x, left, edits))
