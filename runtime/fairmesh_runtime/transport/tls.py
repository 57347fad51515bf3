"""Mutual TLS 1.3, in which each end proves which site of this deployment it is."""

import ssl
import tempfile

import trio
from msgspec import Struct

from fairmesh_runtime.transport.connection import Disconnected
from fairmesh_runtime.transport.network import Address, Listener, Network, Tcp

_PREFIX, _SUFFIX = "site", ".fairmesh.invalid"


class Identity(Struct, frozen=True):
    """A site's papers, as PEM."""

    authority: str
    certificate: str
    key: str

    def __repr__(self) -> str:
        return "Identity()"


def site_name(site: int) -> str:
    """What a site's certificate names, wherever the site may be."""
    return f"{_PREFIX}{site}{_SUFFIX}"


def network_for(identity: Identity | None) -> Network:
    return Tls(identity, Tcp()) if identity else Tcp()


class Tls:
    def __init__(self, identity: Identity, plain: Network) -> None:
        self._plain = plain
        self._calling = _context(ssl.PROTOCOL_TLS_CLIENT, identity)
        self._answering = _context(ssl.PROTOCOL_TLS_SERVER, identity)
        self._answering.num_tickets = 0

    async def listen(self, address: Address, port_count: int) -> tuple[Listener, Address]:
        listener, address = await self._plain.listen(address, port_count)
        # A link has its own goodbye, so TLS need not wait for one.
        return trio.SSLListener(listener, self._answering, https_compatible=True), address

    async def connect(self, address: Address, site: int | None) -> trio.abc.Stream:
        assert site is not None, "the launcher tells the site of every peer"
        stream = trio.SSLStream(
            await self._plain.connect(address, site),
            self._calling,
            server_hostname=site_name(site),
            https_compatible=True,
        )
        try:
            await _shake_hands(stream)
        except BaseException:
            await trio.aclose_forcefully(stream)
            raise
        return stream

    async def identify(self, accepted: trio.abc.Stream) -> int | None:
        assert isinstance(accepted, trio.SSLStream)
        await _shake_hands(accepted)
        ((_, name),) = accepted.getpeercert()["subjectAltName"]
        return int(name.removeprefix(_PREFIX).removesuffix(_SUFFIX))


async def _shake_hands(stream: "trio.SSLStream[trio.abc.Stream]") -> None:
    try:
        await stream.do_handshake()
    except trio.BrokenResourceError as error:
        if isinstance(error.__cause__, ssl.SSLCertVerificationError):
            raise Disconnected("its certificate is for another site or deployment") from None
        raise Disconnected("it did not complete a TLS handshake") from None


def _context(side: ssl._SSLMethod, identity: Identity) -> ssl.SSLContext:
    """It trusts the deployment's authority, and none of the system's."""
    context = ssl.SSLContext(side)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Older device files have no key identifiers.
    context.load_verify_locations(cadata=identity.authority)
    # OpenSSL takes a key only from a file. This one is 0600 and has no name to be left behind.
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write((identity.certificate + identity.key).encode())
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}", password="")
    return context
