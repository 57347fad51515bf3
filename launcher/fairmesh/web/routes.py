"""The routes that docs/http.md describes, and those that the live page reads."""

from dataclasses import asdict

import trio
from starlette.applications import Starlette
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from fairmesh.errors import FairmeshError, quote
from fairmesh.serving.changes import Accepted, Status
from fairmesh.web import metrics, requests
from fairmesh.web.answers import answer, encode, etag, handle_error
from fairmesh.web.caching import Cache, Derived
from fairmesh.web.events import Events
from fairmesh.web.map_routes import MapRoutes
from fairmesh.web.mirror import Mirror
from fairmesh.web.openapi import describe_api
from fairmesh.web.page import page
from fairmesh.web.source import Source


class NameConvertor(PathConvertor):
    regex = r"[\s\S]+"  # A name may have slashes and line breaks.


register_url_convertor("name", NameConvertor())


class Routes:
    def __init__(self, source: Source) -> None:
        self._source, self._settle_times = source, metrics.settle_histogram()
        self.mirror = mirror = Mirror(self._settle_times.observe)
        self.events = Events(mirror)
        self._views = Cache(lambda: (mirror.updates, source.accepted), source.view)
        self._documents = Cache(lambda: source.document()[0], self._encode_instance)
        self._results = Derived[bytes]()
        self._patching, self._refused = trio.CapacityLimiter(1), 0

    def application(self) -> Starlette:
        routes = [
            Route("/agents/{name:name}", self._agent),
            Route("/result", self._result),
            Route("/status", self._status),
            Route("/instance", self._instance, methods=["GET", "PATCH"]),
            Route("/events", self.events, methods=["GET"]),
            Route("/metrics", self._metrics),
            Route("/healthz", self._health),
            Route("/openapi.json", self._openapi),
            Route("/", self._page),
            *MapRoutes(self._source.title, self._views, self.mirror).routes(),
        ]
        handlers = dict.fromkeys((HTTPException, FairmeshError, Exception), handle_error)
        application = Starlette(routes=routes, exception_handlers=handlers)
        application.router.redirect_slashes = False
        return application

    async def _agent(self, request: Request) -> Response:
        name = request.path_params["name"]
        await self._wait(request)
        if not self._source.has_agent(name):
            raise HTTPException(404, f"there is no agent {quote(name)} here. /result names them.")
        value, status = self.mirror.agent(name)
        settled = status.settled and status.revision >= self._source.accepted
        return answer(
            {"name": name, "value": value, "revision": status.revision, "settled": settled}
        )

    async def _result(self, request: Request) -> Response:
        await self._wait(request)
        view = await self._views.get()
        body = await self._results.get(view, lambda: (view.result() + "\n").encode())
        return answer(body)

    async def _status(self, request: Request) -> Response:
        await self._wait(request)
        mirror, accepted = self.mirror, self._source.accepted
        counts = {"agents": mirror.agent_count, "value_changes": mirror.value_changes}
        standing = mirror.standing() | {"settled": self._has_settled(accepted)}
        return answer({**asdict(mirror.status), "accepted": accepted, **standing, **counts})

    async def _instance(self, request: Request) -> Response:
        if request.method != "PATCH":
            revision, body = await self._documents.get()
            return answer(body, headers=etag(revision))
        try:
            seconds, (revision, warnings) = (
                requests.wait_seconds(request),
                await self._apply(request),
            )
        except (HTTPException, FairmeshError):
            self._refused += 1
            raise
        settled = await self._settle(revision, seconds)
        warnings = [*warnings, *_obstacles(self.mirror.status)]
        content = {"revision": revision, "settled": settled, "warnings": warnings}
        return answer(content, headers=etag(revision))

    async def _metrics(self, request: Request) -> Response:
        view, revision = await self._views.get(), self._source.accepted
        facts = revision, self._has_settled(revision), self._refused, self._settle_times
        text = metrics.Scrape(view, self.mirror, *facts).to_text()
        return Response(text, media_type=metrics.CONTENT_TYPE)

    async def _health(self, request: Request) -> Response:
        if self.mirror.status.trouble:  # This route needs no token, so it gives no name or path.
            detail = "it cannot act on patches. GET /status says why."
            return answer({"status": "degraded", "detail": detail}, 503)
        return answer({"status": "serving"})

    async def _openapi(self, request: Request) -> Response:
        return answer(describe_api())

    async def _page(self, request: Request) -> Response:
        return page()

    async def _apply(self, request: Request) -> Accepted:
        requests.require_patch_type(request)
        expected, body = requests.expected_revisions(request), await request.body()
        return await trio.to_thread.run_sync(
            lambda: self._source.apply(requests.parse_patch(body), expected), limiter=self._patching
        )

    async def _wait(self, request: Request) -> None:
        await self._settle(self._source.accepted, requests.wait_seconds(request))

    async def _settle(self, revision: int, seconds: float) -> bool:
        with trio.move_on_after(seconds):
            await self.mirror.wait_until(lambda: self._has_settled(revision))
            return True
        return False

    def _has_settled(self, revision: int) -> bool:
        status = self.mirror.status
        return status.settled and status.revision >= revision

    def _encode_instance(self) -> tuple[int, bytes]:
        revision, make = self._source.document()
        return revision, encode(make()) + b"\n"


def _obstacles(status: Status) -> list[str]:
    """What may keep an accepted patch from being enforced."""
    if status.trouble:
        return [status.trouble]
    counts = {"lost": status.lost_agents, "stuck": status.stuck_agents}
    return [
        f"{kind} agents ({count:,}) may go on using their old values. GET /result says more."
        for kind, count in counts.items()
        if count
    ]
