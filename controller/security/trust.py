"""A trust list: a folder of certificates and revocation lists, read anew for each connection."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from controller.errors import InputError
from controller.security.certificates import (
    MAX_BYTES,
    expiry_warning,
    fingerprint,
    read_certificates,
)
from controller.text import read_bytes

LONGEST_CHAIN = 10


def objection(trusted: Path, presented: bytes | None, may_have_expired: bool = False) -> str:
    """Why a peer is not trusted, or nothing. `trusted` is a folder or one file.

    `presented` is its certificate in DER, perhaps followed by those of its issuers.
    `may_have_expired` applies only to one that is itself on the list.
    """
    if not (chain := list(_chain(presented or b""))):
        return "no valid certificate was presented"
    certificate, who = chain[0], f"certificate {chain[0].subject.rfc4514_string()}"
    files = listed(trusted).values()
    excused = may_have_expired and any(known == certificate for known, *_ in files)
    if not (excused or _in_date(certificate)):
        valid = f"{certificate.not_valid_before_utc:%F} to {certificate.not_valid_after_utc:%F}"
        return f"{who} is valid only from {valid}"
    try:
        revocations = [crl for path in _files(trusted) for crl in _revocation_lists(path)]
    except (OSError, ValueError, InputError) as error:
        return f"the trust list {trusted} cannot be read: {error}"
    if _is_revoked(certificate, revocations):
        return f"{who} has been revoked"

    # Issuers that the peer sends, or that follow in a file, can only count against it.
    issuers = [*chain[1:], *(each for file in files for each in file)]
    reason = f"{who} (SHA-256 {fingerprint(certificate)}) is not trusted; copy it to {trusted}"
    for known, *_ in files:
        if known == certificate or (_issued(known, certificate) and _in_date(known)):
            revoked = [each for each in _lineage(known, issuers) if _is_revoked(each, revocations)]
            if not revoked:
                return ""
            authority = revoked[0].subject.rfc4514_string()
            reason = f"{who} comes from the authority {authority}, which has been revoked"
    return reason


def listed(trusted: Path) -> dict[Path, list[x509.Certificate]]:
    """The certificates in each file that holds any."""
    found = {}
    with suppress(OSError):
        for path in _files(trusted):
            with suppress(InputError):
                found[path] = read_certificates(path)
    return found


def peer_expiry_warning(presented: bytes) -> str:
    warning = next(map(expiry_warning, _chain(presented)), "")
    return warning and f"its server's {warning}"


def first_of_chain(der: bytes) -> bytes:
    """OPC UA appends the issuers to a certificate; its own length is in bytes 2 and 3."""
    return der[: 4 + int.from_bytes(der[2:4])]


def _files(trusted: Path) -> list[Path]:
    return sorted(trusted.iterdir()) if trusted.is_dir() else [trusted]


def _chain(der: bytes) -> Iterator[x509.Certificate]:
    with suppress(ValueError):
        for _ in range(LONGEST_CHAIN):
            first = first_of_chain(der)
            yield x509.load_der_x509_certificate(first)
            der = der[len(first) :]


def _lineage(
    certificate: x509.Certificate, issuers: Sequence[x509.Certificate]
) -> list[x509.Certificate]:
    """The certificate, and every one of `issuers` above it."""
    lineage = [certificate]
    for member in lineage:  # which grows on the way
        lineage += {each for each in issuers if each not in lineage and _issued(each, member)}
    return lineage


def _in_date(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def _issued(authority: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
        constraints = authority.extensions.get_extension_for_class(x509.BasicConstraints)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.ExtensionNotFound):
        return False
    return constraints.value.ca


def _revocation_lists(path: Path) -> list[x509.CertificateRevocationList]:
    if path.suffix.lower() != ".crl":
        return []
    content = read_bytes(path, max_bytes=16 * MAX_BYTES)
    # One PEM file often holds the lists of a whole chain.
    blocks = re.split(rb"(?=-----BEGIN X509 CRL)", content)[1:]
    return [*map(x509.load_pem_x509_crl, blocks)] or [x509.load_der_x509_crl(content)]


def _is_revoked(
    certificate: x509.Certificate, revocations: Sequence[x509.CertificateRevocationList]
) -> bool:
    return any(
        crl.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None
        for crl in revocations
        if crl.issuer == certificate.issuer
    )
