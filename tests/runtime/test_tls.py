"""Who gets through a TLS listener, over real sockets."""

import ssl
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import pytest
import trio
from cryptography import x509

from fairmesh.remote.authority import Authority
from fairmesh_protocol.handshake import Credentials, Ends
from fairmesh_protocol.wire import frame
from fairmesh_runtime.transport.endpoint import STRANGERS_MAX, Endpoint
from fairmesh_runtime.transport.network import LOOPBACK, Tcp
from fairmesh_runtime.transport.tls import Identity, Tls, site_name

CREDENTIALS = Credentials(b"r" * 16, b"s" * 32)
OURS, OTHER_RUN = Authority(), Authority()
ENDS = Ends(10, 11)
SITES = {10: 0, 11: 1}


def endpoint(identity):
    """Each knows the run's secret, so that only certificates can tell them apart."""
    endpoint = Endpoint(CREDENTIALS, Tls(identity, Tcp()))
    endpoint.sites.update(SITES)
    return endpoint


def trusting_us(identity):
    return Identity(OURS.issue(0).authority, identity.certificate, identity.key)


@asynccontextmanager
async def listening(identity=None, patience=600):
    """Yields the address, and what each caller that was put through had received."""
    listener, callers = endpoint(identity or OURS.issue(1)), []
    listener.accept_calls(ENDS, lambda: None)

    async def answer():
        while True:
            connection, received = await listener.accept(ENDS, 0)
            callers.append(received)
            try:
                await connection.send(frame("hello"))
            finally:
                await connection.close()

    async with listener.listening(LOOPBACK, patience) as address, trio.open_nursery() as nursery:
        nursery.start_soon(answer)
        with trio.fail_after(60):
            yield address, callers
        nursery.cancel_scope.cancel()


async def neighbour_calls(address):
    connection, _ = await endpoint(OURS.issue(0)).dial(address, ENDS, 7)
    assert await connection.receive(str) == "hello"
    await connection.close()


async def obstacle_for(identity, address):
    caller = endpoint(identity)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(caller.dial, address, ENDS, 0)
        while not caller.obstacles:  # noqa: ASYNC110
            await trio.sleep(0.01)
        nursery.cancel_scope.cancel()
    return caller.obstacles[address]


@pytest.mark.parametrize(
    "identity",
    [OURS.issue(2), OTHER_RUN.issue(0), trusting_us(OTHER_RUN.issue(0))],
    ids=["another site's", "another run's", "another run's, from a caller that trusts us"],
)
async def test_caller_with_the_wrong_certificate_cannot_speak_for_the_neighbour(identity):
    async with listening() as (address, callers):
        await obstacle_for(identity, address)
        await neighbour_calls(address)
    assert callers == [7]


@pytest.mark.parametrize("identity", [OURS.issue(2), trusting_us(OTHER_RUN.issue(1))])
async def test_listener_with_the_wrong_certificate_is_told_nothing(identity):
    async with listening(identity) as (address, callers):
        assert "certificate" in await obstacle_for(OURS.issue(0), address)
    assert callers == []


@pytest.mark.parametrize(
    ("version", "certified", "served"),
    [("TLSv1_3", True, True), ("TLSv1_3", False, False), ("TLSv1_2", True, False)],
)
async def test_only_mutual_tls_1_3_is_served(version, certified, served, tmp_path):
    identity = OURS.issue(0)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=identity.authority)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.maximum_version = ssl.TLSVersion[version]
    if certified:
        (tmp_path / "pem").write_text(identity.certificate + identity.key)
        context.load_cert_chain(tmp_path / "pem")
    heard = b""
    async with listening() as (address, _), await trio.open_tcp_stream(*address) as plain:
        with suppress(trio.BrokenResourceError):
            heard = await trio.SSLStream(
                plain, context, server_hostname=site_name(1)
            ).receive_some()
    assert (b"challenge" in heard) == served


async def test_silent_connections_are_bounded_and_keep_no_one_out():
    async with listening() as (address, callers), AsyncExitStack() as stack:
        crowd = [
            await stack.enter_async_context(await trio.open_tcp_stream(*address))
            for _ in range(3 * STRANGERS_MAX)
        ]
        await crowd[-1].send_all(b"\x16\x03\x01\x02\x00")  # The start of a handshake, and no more.
        await neighbour_calls(address)
        assert [await stranger.receive_some() for stranger in crowd[:STRANGERS_MAX]] == [b""] * 16
    assert callers == [7]


async def test_silent_connection_is_closed_after_the_patience():
    async with (
        listening(patience=0.1) as (address, _),
        await trio.open_tcp_stream(*address) as mute,
    ):
        assert await mute.receive_some() == b""


async def test_certificates_of_the_first_release_still_serve(monkeypatch):
    """Device files hold them. They have only these two extensions."""
    add = x509.CertificateBuilder.add_extension

    def add_as_then(draft, extension, critical):
        then = isinstance(extension, x509.BasicConstraints | x509.SubjectAlternativeName)
        return add(draft, extension, critical) if then else draft

    monkeypatch.setattr(x509.CertificateBuilder, "add_extension", add_as_then)
    authority = Authority()
    identities = [authority.issue(site) for site in (0, 1)]
    assert len(x509.load_pem_x509_certificate(identities[0].certificate.encode()).extensions) == 1
    async with listening(identities[1]) as (address, callers):
        connection, _ = await endpoint(identities[0]).dial(address, ENDS, 7)
        await connection.close()
    assert callers == [7]
