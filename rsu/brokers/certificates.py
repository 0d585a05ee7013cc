"""A small certificate authority, for one broker and its clients."""

import datetime
import ipaddress
import re
import secrets
from collections.abc import Sequence
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from rsu.errors import InputError

_LIFE = datetime.timedelta(days=3650)
# A vehicle whose clock is behind must still accept a new certificate.
_BACKDATED = datetime.timedelta(days=1)
_HOST = re.compile(r"(?=.{1,253}\Z)[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*")

_Signer = tuple[x509.Name, ec.EllipticCurvePrivateKey]


class Identity(NamedTuple):
    """A certificate and its private key, as PEM."""

    certificate: str
    key: str


def new_authority() -> Identity:
    return _certify(f"rsu authority {secrets.token_hex(4)}")


def for_server(authority: Identity, hosts: Sequence[str]) -> Identity:
    return _issue(authority, "rsu broker", ExtendedKeyUsageOID.SERVER_AUTH, hosts)


def for_client(authority: Identity, account: str) -> Identity:
    """Good for logging in alone, so that its holder cannot pose as the broker."""
    return _issue(authority, account, ExtendedKeyUsageOID.CLIENT_AUTH, ())


def _issue(
    authority: Identity, name: str, purpose: x509.ObjectIdentifier, hosts: Sequence[str]
) -> Identity:
    try:
        issuer = x509.load_pem_x509_certificate(authority.certificate.encode()).subject
        signer = serialization.load_pem_private_key(authority.key.encode(), None)
    except (ValueError, TypeError):
        signer = None
    if not isinstance(signer, ec.EllipticCurvePrivateKey):
        raise InputError("ca.crt and ca.key are not the authority that `rsu broker init` made")
    extensions: list[x509.ExtensionType] = [x509.ExtendedKeyUsage([purpose])]
    if hosts:
        extensions.append(x509.SubjectAlternativeName([_host_name(host) for host in hosts]))
    return _certify(name, (issuer, signer), *extensions)


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not _HOST.fullmatch(host):
            raise InputError(f"{host[:80]!r} is neither a host name nor an IP address") from None
        return x509.DNSName(host)


def _certify(name: str, by: _Signer | None = None, *extensions: x509.ExtensionType) -> Identity:
    """A new key and its certificate. With nobody to sign it, it is an authority's own."""
    key, authority = ec.generate_private_key(ec.SECP256R1()), by is None
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    issuer, signer = by or (subject, key)
    now = datetime.datetime.now(datetime.UTC)
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    draft = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(now + _LIFE)
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
    for extension in extensions:
        draft = draft.add_extension(extension, critical=False)
    signer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    certificate = draft.add_extension(signer_id, critical=False).sign(signer, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return Identity(certificate.public_bytes(pem).decode(), private.decode())
