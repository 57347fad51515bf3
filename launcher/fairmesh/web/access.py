"""Who may ask: a client with the token, and no page of another site."""

import re
from hmac import compare_digest

from starlette.exceptions import HTTPException
from starlette.requests import Request

from fairmesh_runtime.transport.network import is_loopback

_HOST = re.compile(r"(?:\[(?P<six>[^\]]+)\]|(?P<name>[^:]+))(?::[0-9]*)?")


def require_own_site(request: Request, on_loopback: bool) -> None:
    headers = request.headers
    host = headers.get("host", "localhost").lower()
    # Another site can point its own name at 127.0.0.1. Off loopback, the token stops it.
    if on_loopback and not _names_loopback(host):
        raise HTTPException(403, "the Host header must be localhost or a loopback address.")
    own = f"{request.scope['scheme']}://{host}"
    is_link = request.scope["path"] == "/" and headers.get("sec-fetch-dest") == "document"
    if any(origin.lower() != own for origin in headers.getlist("origin")) or (
        headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and not is_link
    ):
        raise HTTPException(403, "a page of another site may not use this server.")


def require_token(request: Request, token: str) -> None:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    matches = compare_digest(given.strip().encode("latin-1"), token.encode())
    if not (matches and scheme.lower() == "bearer"):
        detail = 'send the header "Authorization: Bearer TOKEN", with the token of --token-file.'
        raise HTTPException(401, detail, {"WWW-Authenticate": 'Bearer realm="fairmesh"'})


def _names_loopback(host: str) -> bool:
    found = _HOST.fullmatch(host)
    return bool(
        found and found["six"] != "localhost" and is_loopback(found["six"] or found["name"])
    )
