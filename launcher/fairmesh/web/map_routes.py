"""The routes under /map. They are the live page's own, and may change with it."""

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from fairmesh.errors import quote
from fairmesh.web.answers import answer, encode
from fairmesh.web.caching import Cache, Derived
from fairmesh.web.map_layout import Layout
from fairmesh.web.map_state import MapState, describe_losses, describe_patch
from fairmesh.web.mirror import Mirror
from fairmesh.web.source import View

SECTIONS = ("agents", "resources", "parties")


class MapRoutes:
    def __init__(self, title: str, views: Cache[View], mirror: Mirror) -> None:
        self._title, self._views, self._mirror = title, views, mirror
        self._layout: Layout | None = None
        self._states = Derived[tuple[MapState | None, bytes]]()
        self._layouts, self._details = Derived[bytes](), Derived[object]()

    def routes(self) -> list[Route]:
        return [
            Route("/map/state", self._get_state),
            Route("/map/layout", self._get_layout),
            Route("/map/details", self._get_details),
        ]

    async def _get_state(self, request: Request) -> Response:
        return answer((await self._state())[1])

    async def _get_layout(self, request: Request) -> Response:
        if not (layout := self._layout):
            raise HTTPException(404, "there is no layout yet. Ask for /map/state first.")
        return answer(await self._layouts.get(layout, lambda: encode(layout.to_dict())))

    async def _get_details(self, request: Request) -> Response:
        section, name = (request.query_params.get(key, "") for key in ("section", "name"))
        state, _ = await self._state()
        if state and section in SECTIONS:
            found = await self._details.get(
                (state, section, name), lambda: state.details(section, name)
            )
            if found:
                return answer(found)
        raise HTTPException(404, f"{quote(name)} is not in the instance.")

    async def _state(self) -> tuple[MapState | None, bytes]:
        view = await self._views.get()
        return await self._states.get(view, lambda: self._make(view))

    def _make(self, view: View) -> tuple[MapState | None, bytes]:
        patches, before = self._mirror.history()
        patches, state = [each for each in patches if each.revision <= view.revision], None
        if instance := view.instance():
            if not (self._layout and self._layout.fits(instance)):
                self._layout = Layout(instance)
            state = MapState(view, instance, self._layout)
        content = {
            "title": self._title,
            **{key: getattr(view, key) for key in ("revision", "omega", "upper_bound", "max_load")},
            "partial": bool(view.shared),
            "lost": describe_losses(view),
            "patches": [describe_patch(patch) for patch in reversed(patches)],
            "map": state and state.to_dict(patches, before),
        }
        return state, encode(content)
