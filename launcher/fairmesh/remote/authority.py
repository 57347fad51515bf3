"""A deployment's own certificate authority. Only `split` keeps its key, to add devices later."""

import secrets
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from fairmesh_runtime.transport.tls import Identity, site_name

# Testbed nodes often have no true clock. A certificate is worthless once its deployment has ended.
_VALID_FROM, _VALID_UNTIL = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, tzinfo=UTC)
_SIGNS_CERTIFICATES = x509.KeyUsage(
    digital_signature=False,
    content_commitment=False,
    key_encipherment=False,
    data_encipherment=False,
    key_agreement=False,
    key_cert_sign=True,
    crl_sign=False,
    encipher_only=False,
    decipher_only=False,
)


class Authority:
    def __init__(self, kept: Identity | None = None) -> None:
        """A new one, or the one whose `identity` was kept. Raises ValueError if that is damaged."""
        if kept:
            self._key, self._name = _load(kept)
            self._certificate = kept.certificate
            return
        self._key, self._name = Ed25519PrivateKey.generate(), f"fairmesh {secrets.token_hex(16)}"
        roles = x509.BasicConstraints(True, 0), _SIGNS_CERTIFICATES
        self._certificate = self._sign(self._name, self._key, *roles)

    @property
    def identity(self) -> Identity:
        return Identity(self._certificate, self._certificate, _to_pem(self._key))

    def issue(self, site: int) -> Identity:
        key, name = Ed25519PrivateKey.generate(), site_name(site)
        certificate = self._sign(name, key, x509.SubjectAlternativeName([x509.DNSName(name)]))
        return Identity(self._certificate, certificate, _to_pem(key))

    def _sign(self, subject: str, key: Ed25519PrivateKey, *roles: x509.ExtensionType) -> str:
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string(f"CN={self._name}"),
            subject_name=x509.Name.from_rfc4514_string(f"CN={subject}"),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
        )
        builder = builder.not_valid_before(_VALID_FROM).not_valid_after(_VALID_UNTIL)
        # RFC 5280 requires both identifiers, and a strict verifier holds us to that.
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        )
        for extension in (*roles, *identifiers):
            builder = builder.add_extension(extension, critical=extension in roles)
        return builder.sign(self._key, None).public_bytes(pem.Encoding.PEM).decode()


def _to_pem(key: Ed25519PrivateKey) -> str:
    return key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption()).decode()


def _load(kept: Identity) -> tuple[Ed25519PrivateKey, str]:
    key = pem.load_pem_private_key(kept.key.encode(), None)
    certificate = x509.load_pem_x509_certificate(kept.certificate.encode())
    if not isinstance(key, Ed25519PrivateKey) or key.public_key() != certificate.public_key():
        raise ValueError("the key is not the certificate's")
    return key, certificate.subject.rfc4514_string().removeprefix("CN=")
