"""A deployment's own certificate authority. Its key never leaves this process's memory."""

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
    def __init__(self) -> None:
        self._key, self._name = Ed25519PrivateKey.generate(), f"fairmesh {secrets.token_hex(16)}"
        roles = x509.BasicConstraints(True, 0), _SIGNS_CERTIFICATES
        self._certificate = self._sign(self._name, self._key, *roles)

    def issue(self, site: int) -> Identity:
        key, name = Ed25519PrivateKey.generate(), site_name(site)
        certificate = self._sign(name, key, x509.SubjectAlternativeName([x509.DNSName(name)]))
        private = key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption())
        return Identity(self._certificate, certificate, private.decode())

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
