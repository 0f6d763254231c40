"""Who may connect: everyone, or trusted applications over sign-and-encrypt."""

import hmac
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from plant_emulator.errors import BadInput

APPLICATION_URI = "urn:steadyloop:emulator:server"


@dataclass(frozen=True)
class Security:
    certificate: Path
    private_key: Path
    trusted: Path
    """A folder of client certificates, read at each login."""
    user: str | None = None
    password: str = field(default="", repr=False)
    allow_sign: bool = False


class _Everyone(UserManager):
    """Unlike asyncua's default, makes nobody an administrator."""

    def get_user(
        self,
        iserver: object,
        username: str | None = None,
        password: str | None = None,
        certificate: object = None,
    ) -> User | None:
        return User(role=UserRole.User)


class _TrustedOnly(UserManager):
    """Checks the channel's certificate at login: asyncua admits unencrypted channels anyway."""

    def __init__(self, security: Security) -> None:
        self._security = security

    def get_user(
        self,
        iserver: object,
        username: str | None = None,
        password: str | None = None,
        certificate: object = None,
    ) -> User | None:
        security = self._security
        if not isinstance(certificate, bytes) or not _is_trusted(certificate, security.trusted):
            return None
        if security.user is not None and not (
            username == security.user
            and hmac.compare_digest((password or "").encode(), security.password.encode())
        ):
            return None
        return User(role=UserRole.User, name=username)


def _parse_certificate(content: bytes) -> x509.Certificate:
    if b"-----BEGIN" in content:
        return x509.load_pem_x509_certificate(content)
    return x509.load_der_x509_certificate(content)


def _is_trusted(presented: bytes, folder: Path) -> bool:
    for path in folder.glob("*"):
        try:
            trusted = _parse_certificate(path.read_bytes())
        except (OSError, ValueError):
            continue
        if trusted.public_bytes(serialization.Encoding.DER) == presented:
            now = datetime.now(UTC)
            return trusted.not_valid_before_utc <= now <= trusted.not_valid_after_utc
    return False


def _load_identity(security: Security) -> tuple[x509.Certificate, rsa.RSAPrivateKey]:
    try:
        certificate = _parse_certificate(security.certificate.read_bytes())
    except (OSError, ValueError):
        raise BadInput(f"{security.certificate}: give a certificate in PEM or DER form") from None
    try:
        content = security.private_key.read_bytes()
        pem = b"-----BEGIN" in content
        load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
        key = load(content, None)
    except (OSError, ValueError, TypeError):
        raise BadInput(f"{security.private_key}: give a private key with no passphrase") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise BadInput(f"{security.private_key}: give the RSA key of {security.certificate}")
    return certificate, key


def _application_uri(certificate: x509.Certificate) -> str:
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    return APPLICATION_URI


async def open_to_all(server: Server) -> None:
    await server.set_application_uri(APPLICATION_URI)
    server.iserver.user_manager = _Everyone()
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([ua.AnonymousIdentityToken])


async def secure(server: Server, security: Security) -> None:
    certificate, key = _load_identity(security)
    await server.set_application_uri(_application_uri(certificate))
    server.iserver.certificate, server.iserver.private_key = certificate, key
    server.iserver.user_manager = _TrustedOnly(security)
    server.set_security_policy(
        [
            ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
            ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
            ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
            *[ua.SecurityPolicyType.Basic256Sha256_Sign] * security.allow_sign,
        ]
    )
    anonymous = security.user is None
    server.set_identity_tokens(
        [ua.AnonymousIdentityToken if anonymous else ua.UserNameIdentityToken]
    )
