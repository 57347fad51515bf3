"""Who is let in, and what a client that misbehaves can do to the others."""

import socket
import subprocess
from contextlib import ExitStack, suppress

import httpx
import pytest
import trio
from click.testing import CliRunner

from fairmesh import cli, generate
from fairmesh.web import limits
from support.remote import require
from support.web import TOKEN, capacity, listening, token_file

ROUTES = ["/", "/result", "/instance", "/agents/a", "/status", "/events", "/metrics", "/map/state"]


def get(path):
    return f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()


@pytest.fixture
def tls(tmp_path):
    require("openssl")
    make = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=t -keyout key.pem -out cert.pem"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*make.split(), *names], cwd=tmp_path, check=True, capture_output=True)
    return ["--tls-cert", tmp_path / "cert.pem", "--tls-key", tmp_path / "key.pem"]


def test_every_route_but_health_needs_the_token(uplink_file, tmp_path, tls):
    command = ("serve", uplink_file, "--mode", "tasks", "--token-file", token_file(tmp_path), *tls)
    with listening(*command, authority=tls[1]) as site:
        assert site.url.startswith("https:")
        for wrong in ("", "Bearer", f"Basic {TOKEN}", f"Bearer {TOKEN}x", b"Bearer \xe9"):
            headers = {"Authorization": wrong}
            for path in (*ROUTES, "/openapi.json", "/nowhere", "/healthz/", f"/?token={TOKEN}"):
                refused = site.get(path, headers=headers)
                assert refused.status_code == 401 and TOKEN not in refused.json()["detail"]
            assert site.patch(capacity(1), headers).status_code == 401
            assert site.get("/healthz", headers=headers).status_code == 200
        with site.connect(get("/result")) as plain, suppress(ConnectionError):
            assert b"omega" not in plain.recv(4096)
        assert site.patch(capacity(6)).json()["revision"] == 1
        assert TOKEN not in " ".join(site.process.cmdline())
    assert TOKEN not in "".join(site.errors)


def test_another_site_can_neither_read_nor_patch(site):
    for headers in (
        {"Host": f"rebound.example:{site.port}"},
        {"Host": "127.0.0.1.example"},
        {"Host": "localhost.example"},
        {"Origin": "https://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        for refused in (
            *(site.get(path, headers=headers) for path in ROUTES),
            site.patch(capacity(1), headers),
            site.client.options("/instance", headers=headers),
        ):
            assert refused.status_code == 403 and refused.json()["detail"]
            assert not any(name.startswith("access-control") for name in refused.headers)
    for host in ("localhost:9", "[::1]:9", "127.0.0.2"):  # As through a tunnel.
        own = site.get("/status", headers={"Host": host, "Origin": f"http://{host}"})
        assert own.json()["accepted"] == 0


def test_bad_flags_are_refused_before_anything_starts(uplink_file, tmp_path, tls):
    token = ["--token-file", token_file(tmp_path)]
    (short := tmp_path / "short").write_text("secret")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for flags, remedy in [
            (["--http", "0.0.0.0:0"], "Add --token-file, --tls-cert, --tls-key"),
            (["--http", "[::]:0", *token], "Add --tls-cert"),
            (["--http", "0.0.0.0:0", *tls], "Add --token-file,"),
            (["--http", "localhost"], "ADDRESS:PORT"),
            (["--http", ":70000"], "ADDRESS:PORT"),
            (["--http", taken.getsockname()[1]], "choose another port"),
            (["--http", 0, "--token-file", short], "16 to 1,024"),
            (["--http", 0, "--token-file", TOKEN], "a path, not a token"),
            (["--http", 0, "--tls-cert", tls[3], "--tls-key", tls[1]], "PEM"),
            (["--http", 0, *tls[2:]], "Add --tls-cert"),
            (["--http", 0, *token, "--out", token[1]], "token"),
            (token, "Add --http"),
        ]:
            done = CliRunner().invoke(cli.fairmesh, ["serve", *map(str, [uplink_file, *flags])])
            said = done.output + str(done.exception)
            assert done.exit_code and remedy in said and TOKEN not in said and "secret" not in said


def test_stalled_and_idle_clients_hold_up_no_one(tmp_path):
    generate.grid((70, 70)).save(path := tmp_path / "grid.json")
    resource = generate.grid((70, 70)).resources.names[0]
    half_a_patch = b"PATCH /instance HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"
    with listening("serve", path, "--algorithm", "safe") as site, ExitStack() as stack:
        never_read = [get("/instance") * 30, get("/events"), b"\x16\x03garbage\r\n\r\n"]
        slow = [b"GET /res", half_a_patch]
        # Our own idle connection could be closed to make room, just as a patch is sent on it.
        site.get("/healthz", headers={"Connection": "close"})
        idle = [stack.enter_context(site.connect()) for _ in range(limits.CONNECTIONS_MAX)]
        stalled = [stack.enter_context(site.connect(each)) for each in never_read * 3 + slow]
        assert idle[0].recv(1) == b""  # It made room for a newer one.
        for number in range(1, 6):
            assert site.patch(capacity(number, resource), wait=60).json()["settled"]
        assert stalled[-1].recv(12) == b"HTTP/1.1 408"
        assert stalled[-2].recv(1) == b""
        stack.enter_context(site.connect(get("/instance") * 30))
        assert site.get("/status").json()["accepted"] == 5
        site.process.terminate()
        assert site.process.wait() == 0


def test_streams_are_bounded_and_a_closed_one_frees_its_place(site):
    with ExitStack() as stack:
        streams = [stack.enter_context(site.connect(get("/events"))) for _ in range(256)]
        assert {stream.recv(12) for stream in streams} == {b"HTTP/1.1 200"}
        refused = site.get("/events")
        assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
        streams[0].close()
        site.patch(capacity(6), wait=60)
        with site.events() as events:
            assert next(events)[0] == "snapshot"


def test_endless_head_or_body_is_cut_off(site):
    with site.connect(b"GET / HTTP/1.1\r\nX: " + b"x" * 2 * limits.HEAD_BYTES_MAX) as connection:
        assert connection.recv(12) == b"HTTP/1.1 431"
    chunks = (b" " * 2**20 for _ in range(5))
    assert site.client.patch("/instance", content=chunks).status_code == 413
    assert httpx.get(f"{site.url}healthz", trust_env=False).status_code == 200


async def test_rate_limit_lets_a_burst_through_then_queues_then_refuses(autojump_clock):
    limit, outcomes = limits.RateLimit(8), []

    async def ask():
        outcomes.append((await limit.admit(), trio.current_time()))

    async with trio.open_nursery() as nursery:
        for _ in range(40):
            nursery.start_soon(ask)
    times = sorted(time for admitted, time in outcomes if admitted)
    assert times == [0] * 9 + [n / 8 for n in range(1, 17)]
