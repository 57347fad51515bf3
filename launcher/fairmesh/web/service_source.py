"""A whole service, as the server sees it."""

from collections.abc import Callable, Container
from functools import partial
from typing import Any

from fairmesh.result import Result, encode
from fairmesh.serving.changes import Accepted, Changes, names_to_retire
from fairmesh.serving.service_thread import ServiceThread
from fairmesh.web.source import View


class ServiceSource:
    def __init__(self, service: ServiceThread, title: str) -> None:
        self._service, self.title = service, title
        self._last: tuple[Result, View] | None = None

    @property
    def accepted(self) -> int:
        return self._service.revision.number

    def has_agent(self, name: str) -> bool:
        return bool(self._service.revision.rows_of(name))

    def document(self) -> tuple[int, Callable[[], dict[str, Any]]]:
        revision = self._service.revision
        return revision.number, lambda: revision.instance.to_dict()

    def watch(self, watcher: Callable[[Changes], None]) -> None:
        self._service.watch(watcher)

    def apply(self, patch: object, expected: Container[int] | None) -> Accepted:
        if (names := names_to_retire(patch)) is None:
            return self._service.update(patch, expected)
        return self._service.retire(names, expected)

    def view(self) -> View:
        result, revision = self._service.published()
        if not (self._last and self._last[0] is result):
            figures = (result.x, result.omega, result.upper_bound, result.max_load, result.lost)
            view = View(
                revision.number, *figures, partial(encode, result), lambda: revision.instance
            )
            self._last = result, view
        return self._last[1]
