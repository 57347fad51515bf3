"""The flags with which `serve` and `agent --serve` answer over HTTP."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from fairmesh.cli import flags
from fairmesh.errors import InputError

if TYPE_CHECKING:
    from fairmesh.web.listener import Listener

options = flags.together(
    click.option(
        "--http",
        metavar="ADDRESS:PORT",
        help="Serve results, patches, metrics and a live map here. Port 0 takes a free one.",
    ),
    click.option("--token-file", metavar="FILE", help="Require the token in this file over HTTP."),
    click.option("--tls-cert", metavar="FILE", help="Serve HTTPS with this certificate."),
    click.option("--tls-key", metavar="FILE", help="The certificate's private key."),
)


class HttpFlags(NamedTuple):
    http: str | None
    token_file: str | None
    tls_cert: str | None
    tls_key: str | None

    @classmethod
    def take(cls, given: dict[str, Any]) -> "HttpFlags":
        """Removes them from a command's options."""
        taken = cls(*(given.pop(name) for name in cls._fields))
        if taken.http is None and any(value is not None for value in taken):
            raise InputError("a token and TLS are for HTTP. Add --http ADDRESS:PORT.")
        return taken

    @property
    def files(self) -> tuple[str | None, ...]:
        return self.token_file, self.tls_cert, self.tls_key

    @contextmanager
    def listening(self) -> Iterator["Listener | None"]:
        if self.http is None:
            yield None
            return
        from fairmesh.web.listener import open_listener

        with open_listener(self.http, self.token_file, self.tls_cert, self.tls_key) as listener:
            click.echo(f"Listening at {listener.url}", err=True)
            yield listener
