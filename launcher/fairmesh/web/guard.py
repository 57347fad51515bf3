"""What every request passes before it reaches a route: access, rates and the size of its body."""

import trio
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fairmesh.web import limits
from fairmesh.web.access import require_own_site, require_token
from fairmesh.web.answers import complaint, too_busy
from fairmesh.web.listener import Listener
from fairmesh.web.page import page

HEADERS = [
    (b"cache-control", b"no-store"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"referrer-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
]


class Exchange:
    """One request's messages, to and from Hypercorn."""

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive, self._send = receive, send
        self.body, self.complete, self.gone = bytearray(), False, False
        self._replayed = False

    async def read(self) -> bytes:
        """The next piece of the body."""
        message = await self._receive()
        self.complete, self.gone = not message.get("more_body"), message["type"] != "http.request"
        return bytes(message.get("body", b""))

    async def discard(self) -> None:
        """Most clients read no answer until they have sent their whole body."""
        left = limits.BODIES_BYTES_MAX
        with trio.move_on_after(limits.QUEUE_SECONDS):
            while not self.complete and left > 0:
                left -= len(await self.read())

    async def respond(self, app: ASGIApp, scope: Scope) -> None:
        """It is cancelled when the client has gone."""

        async def watch() -> None:
            while not self.gone:
                await self.read()
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            await app(scope, self._replay, self._send_in_pieces)
            nursery.cancel_scope.cancel()

    async def _replay(self) -> Message:
        if self._replayed:
            await trio.sleep_forever()
        self._replayed = True
        return {"type": "http.request", "body": bytes(self.body)}

    async def _send_in_pieces(self, message: Message) -> None:
        """So a stalled client holds a piece of a shared answer, and no copy of the whole."""
        if message["type"] == "http.response.start":
            await self._send_whole({**message, "headers": [*message["headers"], *HEADERS]})
            return
        body, size = message.get("body", b""), limits.PIECE_BYTES
        for start in range(0, len(body) or 1, size):
            piece = body[start : start + size]
            more = message.get("more_body", False) or start + size < len(body)
            await self._send_whole({**message, "body": piece, "more_body": more})

    async def _send_whole(self, message: Message) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        # The last send itself reports the client as gone, and must still free the connection.
        with trio.CancelScope(shield=True):
            await self._send(message)


class Guard:
    def __init__(self, app: ASGIApp, listener: Listener) -> None:
        self._app, self._token, self._on_loopback = app, listener.token, listener.on_loopback
        self._reads = limits.RateLimit(limits.READ_RATE)
        self._patches = limits.RateLimit(limits.PATCH_RATE)
        self._probes = limits.RateLimit(limits.ANONYMOUS_RATE)
        self._refusals = limits.RateLimit(limits.ANONYMOUS_RATE)
        self._buffered = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await send({"type": "websocket.close"})
        request, exchange = Request(scope), Exchange(receive, send)
        connection = scope["state"]["connection"]
        try:
            try:
                await self._admit(request, exchange)
            except HTTPException as error:
                await exchange.discard()
                await exchange.respond(_refusal(request, error), scope)
            else:
                connection.busy = scope["path"] != "/healthz"
                if not exchange.gone:
                    await exchange.respond(self._app, scope)
        finally:
            self._buffered -= len(exchange.body)
            connection.busy, connection.last_used = False, trio.current_time()

    async def _admit(self, request: Request, exchange: Exchange) -> None:
        is_probe = request.scope["path"] == "/healthz"
        is_patch = request.method == "PATCH" and not is_probe
        try:
            require_own_site(request, self._on_loopback)
            if self._token and not is_probe:
                require_token(request, self._token)
        except HTTPException:
            await self._refusals.admit()
            raise
        rate = self._probes if is_probe else self._patches if is_patch else self._reads
        if not await rate.admit():
            raise too_busy("there are too many requests. Send fewer at once.")
        with trio.move_on_after(limits.CLIENT_SECONDS):
            while not exchange.complete:
                piece = await exchange.read()
                if is_patch:
                    self._keep(piece, exchange)
            return
        raise HTTPException(408, f"the body took over {limits.CLIENT_SECONDS:g} seconds to come.")

    def _keep(self, piece: bytes, exchange: Exchange) -> None:
        if len(exchange.body) + len(piece) > limits.BODY_BYTES_MAX:
            size = limits.BODY_BYTES_MAX >> 20
            raise HTTPException(413, f"the body is longer than {size} MiB. Split the patch.")
        if self._buffered + len(piece) > limits.BODIES_BYTES_MAX:
            raise too_busy("too many large patches are waiting. Send fewer at once.")
        exchange.body += piece
        self._buffered += len(piece)


def _refusal(request: Request, error: HTTPException) -> Response:
    """A browser gets the page, which holds no data and asks for the token."""
    wants_page = request.scope["path"] == "/" and "text/html" in request.headers.get("accept", "")
    if error.status_code == 401 and wants_page:
        return page(401, error.headers)
    return complaint(error)
