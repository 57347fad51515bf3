"""The description is valid, complete, and true of a real service and a real device."""

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

from fairmesh.web.openapi import describe_api
from fairmesh.web.routes import Routes
from support.serving_devices import split
from support.web import capacity, listening, token_file


def test_description_is_valid_and_has_every_route():
    class Source:
        title = view = None

    validate(described := describe_api())
    served = {
        (route.path_format, method.lower())
        for route in Routes(Source()).application().routes
        for method in route.methods - {"HEAD"}
        if not route.path.startswith("/map/")
    }
    assert served == {
        (path, method) for path, item in described["paths"].items() for method in item
    }


@pytest.mark.parametrize("kind", ["service", "device"])
def test_answers_are_as_described(kind, uplink_file, tmp_path):
    command = ["serve", uplink_file, "--mode", "tasks"]
    if kind == "device":
        command = ["agent", *split(tmp_path / "d", uplink_file, ["agents=a,b"]), "--serve"]
    with listening(*command, "--token-file", token_file(tmp_path)) as site:
        described, seen = site.get("/openapi.json").json(), set()

        def hold(path, response):
            operation = described["paths"][path][response.request.method.lower()]
            promised = operation["responses"][str(response.status_code)]
            media_type = response.headers["content-type"].partition(";")[0]
            schema = promised["content"][media_type]["schema"] | {
                "components": described["components"]
            }
            if media_type == "application/json":
                response.read()
                Draft202012Validator(schema).validate(response.json())
            assert all(header in response.headers for header in promised.get("headers", ()))
            seen.add(response.status_code)

        for path in described["paths"]:
            for headers in ({}, {"Authorization": "none"}, {"Origin": "null"}):
                with site.client.stream("GET", path.format(name="a"), headers=headers) as response:
                    hold(path, response)
        hold("/agents/{name}", site.get("/agents/nobody"))
        hold("/result", site.get("/result?wait=x"))
        (example,) = described["components"]["schemas"]["Patch"]["examples"]
        for patch in (example, capacity(-1), b"{", b" " * 2**23):
            hold("/instance", site.patch(patch))
        for headers in ({"If-Match": '"99"'}, {"Content-Type": "text/plain"}):
            hold("/instance", site.patch(example, headers))
    assert seen == {200, 400, 401, 403, 404, 412, 413, 415, 422}
