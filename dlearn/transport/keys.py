"""A site's key and its self-signed certificate, and `dlearn-keys`, which writes them."""

import argparse
import os
import re
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from dlearn.errors import InputError

HOST = "site.invalid"  # A certificate is pinned, so the host that it names need not exist.
VALID_DAYS = 3 * 365


class Certificate(NamedTuple):
    pem: bytes
    der: bytes
    host: str  # the name that TLS expects in it


def new_key(name: str, days: float = VALID_DAYS) -> tuple[bytes, bytes]:
    """A private key and its certificate, in PEM."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=2))  # Other sites' clocks may be behind.
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(HOST)]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    private = key.private_bytes(
        Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return private, certificate.public_bytes(Encoding.PEM)


def check_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name) or len(name.encode()) > 64:
        raise InputError(
            f"{name!r} cannot name a site: use up to 64 letters, digits and the marks . - _"
        )


def read_certificate(content: bytes, what: str) -> Certificate:
    """`what` names it in errors."""
    remedy = "Have that site run dlearn-keys, and hand its new .crt file to all."
    try:
        found = x509.load_pem_x509_certificate(content)
    except ValueError:
        raise InputError(f"{what} cannot be read as a PEM certificate. {remedy}") from None
    try:
        found.verify_directly_issued_by(found)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        raise InputError(f"{what} is damaged, or is not self-signed. {remedy}") from None
    if datetime.now(UTC) > found.not_valid_after_utc:
        raise InputError(f"{what} expired on {found.not_valid_after_utc:%Y-%m-%d}. {remedy}")
    if datetime.now(UTC) < found.not_valid_before_utc:
        raise InputError(
            f"{what} is valid only from {found.not_valid_before_utc:%Y-%m-%d}: check the clocks"
        )
    hosts = [
        host
        for extension in found.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for host in extension.value.get_values_for_type(x509.DNSName)
    ]
    hosts += [str(one.value) for one in found.subject.get_attributes_for_oid(x509.OID_COMMON_NAME)]
    return Certificate(
        found.public_bytes(Encoding.PEM), found.public_bytes(Encoding.DER), [*hosts, HOST][0]
    )


def read_key(path: Path, certificate: Certificate, name: str) -> bytes:
    """The private key at `path`, if it is that of this certificate."""
    try:
        content = path.read_bytes()
        key = serialization.load_pem_private_key(content, None)
    except OSError as error:
        raise InputError(
            f"the key of {name}, {path}, cannot be read: {error.strerror}. `dlearn-keys {name}` "
            "writes one"
        ) from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{path} is not a PEM private key without a password") from None
    if key.public_key() != x509.load_der_x509_certificate(certificate.der).public_key():
        raise InputError(
            f"the key {path} does not belong to the roster's certificate of {name}: one of the two "
            "is another site's, or from before the last dlearn-keys"
        )
    return content


def write_keys(name: str, folder: Path) -> None:
    check_name(name)
    paths = [folder / f"{name}.key", folder / f"{name}.crt"]
    if found := next(filter(os.path.lexists, paths), None):
        raise InputError(f"{found} exists, and is left as it is. To renew it, move both files away")
    for path, content, mode in zip(paths, new_key(name), (0o600, 0o644), strict=True):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="dlearn-keys", description="Write NAME.key and NAME.crt for a site, in this folder."
    )
    parser.add_argument("name", metavar="NAME", help="the site's name in the roster")
    name = parser.parse_args().name
    try:
        write_keys(name, Path())
    except (InputError, OSError) as error:
        sys.exit(f"dlearn-keys: {error}")
    print(f"Wrote {name}.key, which must never leave this machine, and {name}.crt, for all sites.")
    print(f"It is valid for {VALID_DAYS // 365} years.")
