"""The live page. It is one document with no data in it, so it can be served before a login."""

from base64 import b64encode
from collections.abc import Mapping
from functools import cache
from hashlib import sha256
from importlib.resources import files

from starlette.responses import Response

SCRIPTS = ("api.js", "map.js", "panels.js", "main.js")


def page(status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    html, policy = _assemble()
    return Response(
        html, status, {**(headers or {}), "Content-Security-Policy": policy}, "text/html"
    )


@cache
def _assemble() -> tuple[str, str]:
    """With a policy that lets nothing else run or load."""
    style, script = _read("style.css"), "\n".join(map(_read, SCRIPTS))
    html = _read("page.html").replace("/* style */", style).replace("/* script */", script)
    return html, (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    )


def _read(name: str) -> str:
    return files(__name__).joinpath(name).read_text("utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
