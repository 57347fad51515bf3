"""The OpenAPI description of the routes. A test holds every answer of a real server to it."""

from typing import Any

from fairmesh.web import limits
from fairmesh.web.requests import PATCH_TYPE
from fairmesh_protocol.limits import RELEASE

Schema = dict[str, Any]

COUNT = {"type": "integer", "minimum": 0}
AMOUNT = {"type": "number", "minimum": 0}
MAYBE = {"type": ["number", "null"], "minimum": 0}
TEXT, FLAG = {"type": "string"}, {"type": "boolean"}
WAIT = {
    "name": "wait",
    "in": "query",
    "description": "Seconds to wait for the agents to settle. `settled` tells if they did.",
    "schema": {**AMOUNT, "maximum": limits.WAIT_SECONDS_MAX, "default": 0},
}
IF_MATCH = {
    "name": "If-Match",
    "in": "header",
    "description": "Apply the patch only if this ETag is the latest revision.",
    "schema": TEXT,
}
NAME = {"name": "name", "in": "path", "required": True, "schema": TEXT}
ERRORS = {
    400: "The body is not JSON, or `wait` or If-Match cannot be read.",
    401: "The token is missing or wrong.",
    403: "The request came from a page of another site, or under a foreign Host.",
    404: "There is no such agent here.",
    408: "The body came too slowly.",
    412: "If-Match is not the latest revision.",
    413: f"The body is longer than {limits.BODY_BYTES_MAX >> 20} MiB.",
    415: f"The Content-Type is not {PATCH_TYPE}.",
    422: "The patch would not leave a valid instance.",
    429: "There are too many requests or streams.",
    503: "The service is stopping. From /healthz: it cannot act on patches.",
    507: "The patch could not be written to the state folder.",
}
ANYWHERE = (401, 403, 408, 429, 503)


def describe_api() -> Schema:
    patch = _operation(
        "patchInstance",
        "Change the instance. With a state folder the patch is on the disk before the answer. "
        "After an error nothing has changed.",
        _json("Accepted"),
        [WAIT, IF_MATCH],
        (400, 412, 413, 415, 422, 507),
    )
    patch["requestBody"] = {"required": True, "content": {PATCH_TYPE: {"schema": _ref("Patch")}}}
    instance = _operation(
        "getInstance", "The instance, with every patch applied.", _json("Instance")
    )
    for operation in (patch, instance):
        tag = {"description": "The revision, in quotes.", "required": True, "schema": TEXT}
        operation["responses"]["200"]["headers"] = {"ETag": tag}
    events = (
        "A `snapshot` event with `revision`, `settled`, `status` and `x`. Then `change` events, "
        "with the values that changed in `x`, and `left`. A client that lags gets a new snapshot."
    )
    reads = {
        "/result": _operation("getResult", "The latest result.", _json("Result"), [WAIT], (400,)),
        "/status": _operation("getStatus", "How it stands.", _json("Status"), [WAIT], (400,)),
        "/agents/{name}": _operation(
            "getAgent", "One agent's value.", _json("Agent"), [NAME, WAIT], (400, 404)
        ),
        "/events": _operation("getEvents", events, _text("text/event-stream")),
        "/metrics": _operation("getMetrics", "For Prometheus.", _text("text/plain")),
        "/healthz": _operation("getHealth", "It needs no token.", _json("Health"))
        | {"security": []},
        "/openapi.json": _operation("getOpenApi", "This.", {"application/json": {"schema": {}}}),
        "/": _operation("getPage", "The live page.", _text("text/html")),
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "fairmesh", "version": RELEASE},
        "paths": {
            "/instance": {"get": instance, "patch": patch},
            **{path: {"get": operation} for path, operation in reads.items()},
        },
        "security": [{"token": []}, {}],
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _schemas() -> dict[str, Schema]:
    standing = {"revision": COUNT, "settled": FLAG}
    counts = ("accepted", "agents", "lost_agents", "stuck_agents", "messages", "value_changes")
    members, status = _named(AMOUNT), {"enum": ["ok", "degraded"]}
    party = _object(demand=AMOUNT, agents=members)
    party["properties"] |= {"limit": AMOUNT}
    resources = _named(_object(capacity=AMOUNT, agents=members))
    figures = {"x": _named(MAYBE), "omega": MAYBE, "max_load": AMOUNT}
    return {
        "Result": _object(version=COUNT, status=status, **standing, **figures),
        "Instance": _object(version=COUNT, resources=resources, parties=_named(party)),
        "Status": _object(
            **standing,
            status=status,
            trouble={"type": ["string", "null"]},
            **dict.fromkeys(counts, COUNT),
        ),
        "Agent": _object(name=TEXT, value=MAYBE, **standing),
        "Accepted": _object(**standing, warnings={"type": "array", "items": TEXT}),
        "Health": _object(status=TEXT),
        "Error": _object(detail=TEXT),
        "Patch": {
            "type": "object",
            "description": 'A JSON Merge Patch to the instance, or {"retire": ["AGENT"]}.',
            "examples": [{"resources": {"uplink": {"capacity": 5}}}],
        },
    }


def _operation(
    name: str,
    description: str,
    content: Schema,
    parameters: list[Any] | None = None,
    errors: tuple[int, ...] = (),
) -> Schema:
    responses = {"200": {"description": "Done.", "content": content}}
    for code in sorted({*errors, *ANYWHERE}):
        responses[str(code)] = {"description": ERRORS[code], "content": _json("Error")}
    facts = {"operationId": name, "description": description, "parameters": parameters or []}
    return {**facts, "responses": responses}


def _object(**properties: object) -> Schema:
    return {"type": "object", "required": list(properties), "properties": properties}


def _named(schema: object) -> Schema:
    return {"type": "object", "additionalProperties": schema}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def _json(name: str) -> Schema:
    return {"application/json": {"schema": _ref(name)}}


def _text(media_type: str) -> Schema:
    return {media_type: {"schema": TEXT}}
