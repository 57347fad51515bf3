"""A deployment's own certificate authority. Its key never leaves this process's memory."""

import secrets
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from fairmesh_runtime.transport.tls import Identity, site_name

# Testbed nodes often have no true clock. A certificate is worthless once its deployment has ended.
_ALWAYS = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, tzinfo=UTC)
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
        draft = x509.CertificateBuilder(
            _common_name(self._name),
            _common_name(subject),
            key.public_key(),
            x509.random_serial_number(),
        )
        draft = draft.not_valid_before(_ALWAYS[0]).not_valid_after(_ALWAYS[1])
        # RFC 5280 requires both identifiers, and a strict verifier holds us to that.
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        )
        for extension in (*roles, *identifiers):
            draft = draft.add_extension(extension, critical=extension in roles)
        return draft.sign(self._key, None).public_bytes(pem.Encoding.PEM).decode()


def _common_name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])
