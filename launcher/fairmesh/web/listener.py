"""From --http and its companions to a listening socket, before anything else has started."""

import errno
import os
import re
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from fairmesh.errors import InputError, errors_in, printable, quote
from fairmesh.files import warn_if_exposed
from fairmesh.reading.text import read_text
from fairmesh_runtime.transport.network import is_loopback

TOKEN_CHARACTERS = 16, 1024
MAKE_TOKEN = "Make one with: (umask 077; openssl rand -hex 32 > token)"
_ADDRESS = re.compile(r"(?:(?:\[(?P<six>[^\]]+)\]|(?P<host>[^:\s]*)):)?(?P<port>[0-9]{1,5})")


@dataclass(frozen=True)
class Listener:
    socket: socket.socket
    token: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    @property
    def on_loopback(self) -> bool:
        return is_loopback(self.socket.getsockname()[0])

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        return f"http{'s' * bool(self.tls)}://{f'[{host}]' if ':' in host else host}:{port}/"


@contextmanager
def open_listener(
    http: str, token_file: str | None, tls_cert: str | None, tls_key: str | None
) -> Iterator[Listener]:
    family, address = _resolve(http)
    token = None if token_file is None else read_token(token_file)
    if tls_cert is None and tls_key is not None:
        raise InputError("--tls-key goes with a certificate. Add --tls-cert.")
    tls = None if tls_cert is None else _load_tls(tls_cert, tls_key)
    missing = ["--token-file"] * (not token) + ["--tls-cert", "--tls-key"] * (not tls)
    if missing and not is_loopback(address[0]):
        raise InputError(
            f"other machines can reach {quote(http)}, so it needs a token and TLS. "
            f"Add {', '.join(missing)}, or use --http 127.0.0.1:{address[1]}."
        )
    try:
        listening = socket.create_server(address, family=family, backlog=socket.SOMAXCONN)
    except OSError as error:
        cause = {
            errno.EADDRINUSE: "another program has that port. Stop it, or choose another port",
            errno.EACCES: "only root may use that port. Choose one above 1023",
        }.get(error.errno or 0, "this machine has no such address. Choose one of its own")
        raise InputError(f"cannot serve HTTP at {quote(http)}: {cause}.") from None
    with listening:
        yield Listener(listening, token, tls)


def read_token(path: str) -> str:
    """No complaint shows any of what the file holds, or its name, which may be a token too."""
    if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises for a name that is too long.
        raise InputError(f"--token-file names no file. It takes a path, not a token. {MAKE_TOKEN}")
    with errors_in(path):
        token, (least, most) = read_text(path).strip(), TOKEN_CHARACTERS
        if not (least <= len(token) <= most and re.fullmatch("[!-~]+", token)):
            raise InputError(
                f"a token is one word of {least} to {most:,} ASCII characters. {MAKE_TOKEN}"
            )
    if Path(path).is_file():
        warn_if_exposed(path, "token")
    return token


def _resolve(text: str) -> tuple[socket.AddressFamily, tuple[str, int]]:
    found = _ADDRESS.fullmatch(text.strip())
    if not found or int(found["port"]) > 65535:
        raise InputError(
            f"--http takes ADDRESS:PORT, not {quote(text)}. Try 127.0.0.1:8080 or [::1]:8080."
        )
    host = found["six"] or found["host"] or "127.0.0.1"
    try:
        choices = socket.getaddrinfo(host, int(found["port"]), type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"--http: cannot find {quote(host)}. Give an IP address.") from None
    family, *_, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
    return family, (str(address[0]), int(address[1]))


def _load_tls(certificate: str, key: str | None) -> ssl.SSLContext:
    def refuse_password() -> NoReturn:
        raise InputError(
            f"{printable(key or certificate)}: the key has a password. "
            "Remove it with `openssl pkey`."
        )

    for path in filter(None, (certificate, key)):
        with errors_in(path):
            read_text(path)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(certificate, key, refuse_password)
    except OSError:
        names = " and ".join(map(printable, filter(None, (certificate, key))))
        raise InputError(
            f"{names}: this is not a certificate with its private key. "
            "Give them in PEM form, as --tls-cert and --tls-key."
        ) from None
    return context
