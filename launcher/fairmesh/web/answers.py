"""Answers in JSON, and errors with a `detail`."""

from collections.abc import Mapping

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from fairmesh.errors import FairmeshError, InputError, NotStored, Outdated
from fairmesh.reading.syntax import to_json

_STATUSES = ((Outdated, 412), (NotStored, 507), (InputError, 422), (FairmeshError, 503))
_ROUTING = {
    "Not Found": "there is no such route. GET /openapi.json lists them.",
    "Method Not Allowed": "this route does not take that method. GET /openapi.json lists them.",
}


def encode(content: object) -> bytes:
    return to_json(content).encode()


def answer(
    content: object, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    """Bytes are JSON already."""
    body = content if isinstance(content, bytes) else encode(content) + b"\n"
    return Response(body, status, headers, "application/json")


def complaint(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        detail = _ROUTING.get(error.detail, error.detail)
        return answer({"detail": detail}, error.status_code, error.headers)
    for kind, status in _STATUSES:
        if isinstance(error, kind):
            return answer({"detail": str(error)}, status)
    return answer({"detail": "fairmesh has a bug. Please report what its log says."}, 500)


async def handle_error(request: Request, error: Exception) -> Response:
    return complaint(error)


def too_busy(detail: str) -> HTTPException:
    return HTTPException(429, detail, {"Retry-After": "1"})


def etag(revision: int) -> dict[str, str]:
    return {"ETag": f'"{revision}"'}
