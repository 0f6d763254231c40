"""Self-signed application certificates, as OPC UA part 6, section 6.2.2 describes them."""

import ipaddress
import re
import socket
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from controller.errors import InputError
from controller.security.files import write_private
from controller.text import read_bytes

MAX_BYTES = 1024**2
EXPIRY_NOTICE = timedelta(days=30)
_HOW = "create one with `steadyloop certificate NAME`"


class Identity(NamedTuple):
    """A certificate and its key, both in DER."""

    certificate: bytes
    private_key: bytes
    uri: str


def create(
    folder: Path, name: str, hosts: Iterable[str] = (), days: int = 1825, uri: str | None = None
) -> tuple[Path, Path]:
    """Write NAME.pem, the same as NAME.der, and NAME.key. Returns the first and the last."""
    if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,63}", name, re.ASCII):
        raise InputError(
            f"{name!r} cannot name a certificate; use up to 64 letters, digits, - or _"
        )
    pem, der, key_file = (folder / f"{name}.{suffix}" for suffix in ("pem", "der", "key"))
    for path in (pem, der, key_file):
        if path.exists():
            raise InputError(f"{path}: exists already; choose another name, or move it away")
    key = rsa.generate_private_key(65537, 2048)
    certificate = _signed(
        key, name, _alternative_names(uri or f"urn:steadyloop:{name}", hosts), days
    )
    encoding = serialization.Encoding
    write_private(key_file, _key_bytes(key, encoding.PEM))
    for path, form in ((pem, encoding.PEM), (der, encoding.DER)):
        write_private(path, certificate.public_bytes(form))
        path.chmod(0o644)
    return pem, key_file


def read_certificate(path: Path) -> x509.Certificate:
    return read_certificates(path)[0]


def read_certificates(path: Path) -> list[x509.Certificate]:
    """PEM or DER, whatever the file is called."""
    content = read_bytes(path, max_bytes=MAX_BYTES)
    try:
        if b"-----BEGIN" in content:
            return x509.load_pem_x509_certificates(content)
        return [x509.load_der_x509_certificate(content)]
    except ValueError as error:
        raise InputError(f"{path}: is not a certificate in PEM or DER form; {_HOW}") from error


def read_identity(certificate: Path, private_key: Path) -> Identity:
    """An expired one is no error here: whether to accept it is for each peer to say."""
    for path in (certificate, private_key):
        if not path.exists():
            raise InputError(f"{path}: does not exist; {_HOW}")
    public, key = read_certificate(certificate), _read_key(private_key)
    if public.public_key() != key.public_key():
        raise InputError(f"{private_key}: is not the key of {certificate}")
    try:
        names = public.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError) as error:
        raise InputError(f"{certificate}: names no application URI; {_HOW}") from error
    der = serialization.Encoding.DER
    return Identity(public.public_bytes(der), _key_bytes(key, der), uri)


def expiry_warning(certificate: x509.Certificate) -> str:
    """Empty while it has more than `EXPIRY_NOTICE` to run."""
    ends, now = certificate.not_valid_after_utc, datetime.now(UTC)
    if ends - now > EXPIRY_NOTICE:
        return ""
    verb = "expired" if ends < now else "expires"
    return f"certificate {certificate.subject.rfc4514_string()} {verb} on {ends:%F}"


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def _read_key(path: Path) -> rsa.RSAPrivateKey:
    key = _parsed_key(read_bytes(path, max_bytes=MAX_BYTES))
    if not isinstance(key, rsa.RSAPrivateKey):
        raise InputError(f"{path}: is not an RSA private key without a passphrase; {_HOW}")
    return key


@lru_cache(maxsize=16)
def _parsed_key(content: bytes) -> object:
    """Checking an RSA key takes 40 ms, which a worker cannot spare at each reconnection."""
    pem = b"-----BEGIN" in content
    load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
    try:
        return load(content, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        return None


def _key_bytes(key: rsa.RSAPrivateKey, encoding: serialization.Encoding) -> bytes:
    return key.private_bytes(
        encoding, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _alternative_names(uri: str, hosts: Iterable[str]) -> list[x509.GeneralName]:
    if not re.fullmatch(r"[a-z]+:[!-~]{1,200}", uri):
        raise InputError(f"{uri!r} is not an application URI, such as urn:example:client")
    names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(uri)]
    for host in dict.fromkeys((*hosts, socket.gethostname(), "localhost", "127.0.0.1")):
        try:
            names.append(x509.IPAddress(ipaddress.ip_address(host)))
        except ValueError:
            if not re.fullmatch(r"[\w.-]{1,253}", host, re.ASCII):
                raise InputError(f"{host!r} is neither a host name nor an IP address") from None
            names.append(x509.DNSName(host))
    return names


def _signed(
    key: rsa.RSAPrivateKey, name: str, alternative_names: list[x509.GeneralName], days: int
) -> x509.Certificate:
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, name),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Steadyloop"),
        ]
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    roles = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    public, now = key.public_key(), datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(subject)
        .public_key(public)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # a PLC's clock is often hours out
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName(alternative_names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(roles), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )
