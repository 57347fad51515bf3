"""What Merge Patch allows in a patch, though it looks like a typo."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from fairmesh.errors import InputError, quote, suggest
from fairmesh.problem.table import PARTIES
from fairmesh.serving.document import SECTIONS, Document
from fairmesh.serving.excerpt import row_changes

NEIGHBOURS_COMPARED = 2_000


def find_doubts(before: Document, patch: Mapping[str, Any], after: Document) -> Iterator[str]:
    """`patch` is a revision's, so it is valid and its keys are tidy."""
    named: set[str] = set()
    for key, change in row_changes(patch):
        section, name = key
        kind, rows = SECTIONS[section], before.sections[section]
        place, known = f"{kind.row} {quote(name)}", before.coefficients(key)
        if name not in rows and change is None:
            yield f"there is no {place} to remove. {_suggest(name, rows)}"
        elif name not in rows and not after.coefficients(key):
            yield f"the new {place} has no agent. {_suggest(name, rows, 'Add one.')}"
        elif change:
            named.update(change.get("agents", ()))
            for word in _removed(change):
                if word not in kind.numbers:
                    hint = suggest(word, kind.numbers, 'An agent goes inside "agents".')
                    yield f"{place} has no {quote(word)} to remove. {hint}"
            for agent in _removed(change.get("agents", {})):
                if agent not in known:
                    hint = _suggest(agent, known)
                    yield f"{place} has no agent {quote(agent)} to remove. {hint}"
    for word in _removed(patch):
        if word != "topology":
            hint = suggest(word, ["version", *SECTIONS, "positions", "topology"])
            yield f"an instance has no {quote(word)} to remove. {hint}"
    for agent in _removed(patch.get("positions", {})):
        if agent not in before.positions:
            hint = _suggest(agent, before.positions)
            yield f"agent {quote(agent)} has no position to remove. {hint}"
    for agent in sorted(named):
        if not before.is_agent(agent):
            sections = {section for section, _ in after.rows_of(agent)}
            if sections and PARTIES.rows not in sections:
                others = (name for name in before.mentions if name != agent)
                hint = _suggest(agent, others, "Add it to a party.")
                yield f"the new agent {quote(agent)} serves no party. {hint}"


def require_known_rows(before: Document, patch: Mapping[str, Any]) -> None:
    """A number for a row that is not there is more likely a typo than half of a new row."""
    for (section, name), change in row_changes(patch):
        is_new = isinstance(name, str) and name not in before.sections[section]
        if is_new and isinstance(change, Mapping) and change.keys() <= {*SECTIONS[section].numbers}:
            hint = _suggest(name, before.sections[section])
            raise InputError(
                f"there is no {SECTIONS[section].row} {quote(name)}. {hint} "
                'A new one needs "agents".'
            )


def _removed(patch: Mapping[str, object]) -> list[str]:
    return sorted(key for key, value in patch.items() if value is None)


def _suggest(name: str, known: Iterable[str], otherwise: str = "Correct the name.") -> str:
    """Comparing is slow, so of many names it takes only those that sort near this one."""
    names = sorted(known)
    middle = bisect_left(names, name) - NEIGHBOURS_COMPARED // 2
    start = max(0, min(middle, len(names) - NEIGHBOURS_COMPARED))
    return suggest(name, names[start : start + NEIGHBOURS_COMPARED], otherwise)
