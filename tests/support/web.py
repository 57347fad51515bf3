"""A service or a device with --http, and a client of it."""

import json
import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager

import httpx

from support.command import started

PATCH_TYPE = {"Content-Type": "application/merge-patch+json"}
TOKEN = "a-token-that-no-log-may-show"


class Site:
    def __init__(self, process, url, client, errors):
        self.process, self.url, self.client, self.errors = process, url, client, errors
        self.get, self.port = client.get, httpx.URL(url).port

    def patch(self, patch, headers=None, **parameters):
        body = patch if isinstance(patch, bytes) else json.dumps(patch)
        headers = PATCH_TYPE | (headers or {})
        return self.client.patch("/instance", content=body, headers=headers, params=parameters)

    def settled(self):
        result = self.get("/result", params={"wait": 60}).json()
        assert result["settled"]
        return result

    def metrics(self):
        lines = self.get("/metrics").text.splitlines()
        pairs = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {name.removeprefix("fairmesh_"): float(value) for name, value in pairs}

    def connect(self, request=b""):
        """A bare socket with a small buffer, for a client that misbehaves."""
        connection = socket.socket()
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        connection.settimeout(60)
        connection.connect(("127.0.0.1", self.port))
        connection.sendall(request)
        return connection

    @contextmanager
    def events(self):
        with self.client.stream("GET", "/events") as response:
            assert response.headers["content-type"].startswith("text/event-stream")
            yield parse_events(response.iter_lines())


def parse_events(lines):
    kind = None
    for line in lines:
        if line.startswith("event: "):
            kind = line.removeprefix("event: ")
        elif line.startswith("data: "):
            yield kind, json.loads(line.removeprefix("data: "))


def capacity(value, name="uplink"):
    return {"resources": {name: {"capacity": value}}}


def token_file(folder):
    (path := folder / "token").write_text(TOKEN + "\n")
    path.chmod(0o600)
    return path


@contextmanager
def listening(*arguments, address="127.0.0.1:0", authority=None, healthy=True, **options):
    """What it writes to standard error ends up in `errors`, and must hold no traceback."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
    headers = {"Authorization": f"Bearer {TOKEN}"} if "--token-file" in arguments else {}
    trust = ssl.create_default_context(cafile=authority) if authority else False
    with started(*arguments, "--http", address, **pipes | options) as process:
        first, errors = process.stderr.readline(), []
        assert first.startswith("Listening at "), first + process.stderr.read()
        reader = threading.Thread(target=errors.extend, args=[process.stderr])
        reader.start()
        url = first.split()[-1]
        settings = {"headers": headers, "verify": trust, "trust_env": False, "timeout": 100}
        try:
            with httpx.Client(base_url=url, **settings) as client:
                assert client.get("/healthz").status_code == 200 or not healthy
                yield Site(process, url, client, errors)
        finally:
            if process.poll() is None:
                process.kill()
            reader.join()
    assert "Traceback" not in "".join(errors), "".join(errors)
