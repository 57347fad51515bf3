"""Reading a request's patch, If-Match and wait."""

import math
import re

from starlette.exceptions import HTTPException
from starlette.requests import Request

from fairmesh.errors import InputError, quote
from fairmesh.reading.syntax import parse_json
from fairmesh.web import limits

PATCH_TYPE = "application/merge-patch+json"
_TAG = re.compile(r'(?:W/)?"([^"]*)"|([0-9]+)')


def require_patch_type(request: Request) -> None:
    given = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if given != PATCH_TYPE or request.headers.get("content-encoding", "identity") != "identity":
        detail = f'send the patch uncompressed, with the header "Content-Type: {PATCH_TYPE}".'
        raise HTTPException(415, detail, {"Accept-Patch": PATCH_TYPE})


def parse_patch(body: bytes) -> object:
    try:
        return parse_json(body.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise HTTPException(400, f"byte {error.start + 1} is not UTF-8. Convert it.") from None
    except InputError as error:
        raise HTTPException(400, str(error).replace("the file", "the body", 1)) from None


def expected_revisions(request: Request) -> set[int] | None:
    """None if any will do. A tag that is no revision matches none."""
    given = ",".join(headers := request.headers.getlist("if-match"))
    if not headers or given.strip() == "*":
        return None
    tags = [_TAG.fullmatch(part.strip()) for part in given.split(",")]
    if not all(tags):
        raise HTTPException(400, f'If-Match takes a revision, such as "3", not {quote(given)}.')
    texts = (tag[1] or tag[2] or "" for tag in tags if tag)
    return {int(text) for text in texts if re.fullmatch("[0-9]{1,20}", text)}


def wait_seconds(request: Request) -> float:
    try:
        seconds = float(request.query_params.get("wait", 0))
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= limits.WAIT_SECONDS_MAX:
        raise HTTPException(400, f"wait takes seconds, from 0 to {limits.WAIT_SECONDS_MAX}.")
    return seconds
